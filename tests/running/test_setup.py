"""The doctor, the installer and the image's pins."""

import re
import subprocess
import sys
import tarfile
import tomllib

import pytest

import inla_me as me
from inla_me import pins
from inla_me.engines.rinla import faults, locate
from inla_me.engines.rinla.render import render
from inla_me.engines.rinla.worker import call_r, stop_worker
from support import ROOT


@pytest.mark.parametrize(
    ("text", "cause", "repair"),
    [
        (
            "inla.mkl: /lib64/libm.so.6: version `GLIBC_2.29' not found (required by inla.mkl)",
            "GLIBC_2.29",
            "install --binary",
        ),
        (
            "inla.mkl: error while loading shared libraries: libgsl.so.27: cannot open shared object file",
            "libgsl.so.27",
            "apt-get install libgsl-dev",
        ),
        ("libodd.so.1: cannot open shared object file", "libodd.so.1", "apt-file search"),
        ("ffi.error: symbol 'R_getVar' not found in library '/usr/lib/R/lib/libR.so'", "too new", "rpy2==3.6.4"),
        ("ModuleNotFoundError: No module named 'rpy2'", "rpy2 is not installed", "pip install rpy2=="),
        ("Error in loadNamespace(x) : there is no package called ‘INLA’", "INLA is not installed", "inla-me install"),
        ("there is no package called ‘fmesher’", "fmesher is missing", "inla-me install"),
    ],
)
def test_each_fault_has_its_repair(text, cause, repair):
    fault = faults.recognise(text)
    assert cause in fault.cause and repair in fault.repair


def test_the_doctor_with_no_r(cli, capsys, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("R_HOME", raising=False)
    status, out, _ = cli("doctor")
    assert status == 1 and f"repair: {faults.NO_R.repair}" in out
    me.show_versions()
    assert out.startswith(capsys.readouterr().out) and me.__version__ in out
    assert cli("install")[0] == 1


def pack(folder, name, version, imports=""):
    """An R package with nothing in it. It can be installed, and can fit nothing."""
    source = folder / "source" / name
    source.mkdir(parents=True, exist_ok=True)
    description = f"Package: {name}\nVersion: {version}\nTitle: Empty\nDescription: Empty.\nLicense: MIT\n"
    description += "Author: none\nMaintainer: none <none@example.org>\n"
    (source / "DESCRIPTION").write_text(description + (f"Imports: {imports}\n" if imports else ""))
    (source / "NAMESPACE").touch()
    (contrib := folder / "src/contrib").mkdir(parents=True, exist_ok=True)
    with tarfile.open(contrib / f"{name}_{version}.tar.gz", "w:gz") as archive:
        archive.add(source, name)
    subprocess.run(["Rscript", "-e", "tools::write_PACKAGES()"], cwd=contrib, check=True)
    return contrib / f"{name}_{version}.tar.gz"


@pytest.fixture
def own_library(tmp_path, monkeypatch):
    monkeypatch.setenv("R_USER_DATA_DIR", str(tmp_path / "my data"))
    stop_worker()
    yield tmp_path / "my data"
    stop_worker()


@pytest.mark.r
def test_install_from_a_local_repository(own_library, cli, tmp_path):
    cran, mirror = tmp_path / "cran", tmp_path / "mirror"
    pack(cran, "inner", "1.0")
    pack(cran, "outer", "2.0", "inner")
    pack(mirror, "INLA", pins.INLA_VERSION, "stats,\n  outer (>= 1.5)")
    newer = pack(mirror, "INLA", "99.0", "outer (>= 3.0)")
    assert cli("install", "--mirror", mirror, "--repository", cran)[0] == 0
    found = locate.survey()
    assert found["INLA"] == pins.INLA_VERSION and found["place"].startswith(str(own_library))
    assert {path.name for path in own_library.glob("R/inla-me/*/*")} == {"INLA", "inner", "outer"}
    assert "already installed" in cli("install", "--mirror", mirror, "--repository", cran)[2]
    status, _, err = cli("install", "--tarball", newer, "--repository", cran)
    assert status == 1 and "could not install outer" in err and locate.survey() == found
    status, _, err = cli("install", "--force", "--mirror", cran, "--repository", cran)
    assert status == 1 and "A download failed" in err


@pytest.mark.rpy2
def test_the_worker_finds_the_library_that_install_filled(own_library, cli, tmp_path):
    assert cli("install", "--tarball", pack(tmp_path, "INLA", "1.2.3"), "--repository", tmp_path)[0] == 0
    found = call_r(render("library") + "function() list(version = utils::packageDescription('INLA')$Version)")
    assert found.values["version"] == ["1.2.3"]


def test_the_image_and_the_extra_have_the_packages_pins():
    dockerfile = (ROOT / "Dockerfile").read_text()
    assert f"FROM rocker/r-ver:{pins.IMAGE_R_VERSION} " in dockerfile
    assert dict(re.findall(r"^ARG (\w+)=(\S+)", dockerfile, re.M)) == {
        "CRAN_DATE": pins.IMAGE_CRAN_DATE,
        "INLA_VERSION": pins.INLA_VERSION,
    }
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert tuple(project["optional-dependencies"]["rinla"]) == pins.RPY2
    constraints = (ROOT / "constraints.txt").read_text().split()
    assert set(pins.RPY2) <= set(constraints)
    assert {re.match(r"[\w-]+", each)[0] for each in project["dependencies"]} <= {
        each.partition("==")[0] for each in constraints
    }
    assert f"version: {me.__version__}" in (ROOT / "CITATION.cff").read_text()


def test_the_images_reference_check_passes_a_right_fit_and_fails_a_wrong_one(cli, tmp_path):
    cli("fit", me.example_path(), "--out", tmp_path, "--engine", "builtin", "--no-report")
    summary, truth = tmp_path / "summary.csv", ROOT / "tests/data/reference/cholesterol/truth.csv"
    command = [sys.executable, ROOT / "tests/accuracy.py", summary, truth]
    assert subprocess.run(command, capture_output=True).returncode == 0
    summary.write_text(summary.read_text().replace("beta[bmi],", "beta[bmi],1"))
    assert subprocess.run(command, capture_output=True).returncode == 1
