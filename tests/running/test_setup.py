"""The doctor, the installer and the image's pins."""

import os
import re
import shutil
import subprocess
import sys
import tarfile
import tomllib
from pathlib import Path

import pytest

import inla_me as me
from inla_me import pins
from inla_me.engines.rinla import faults, locate
from inla_me.engines.rinla.render import render
from inla_me.engines.rinla.worker import call_r, stop_worker
from inla_me.setup import doctor, install
from support import ROOT

BINARY = "/home/a/R/INLA/bin/linux/64bit/inla.mkl"


def ended(r_version, said):
    return f"the process of R {r_version} ended unexpectedly\n{said}"


@pytest.mark.parametrize(
    ("text", "cause", "repair"),
    [
        (f"/lib64/libm.so.6: version `GLIBC_2.29' not found (required by {BINARY})", "GLIBC_2.29", "install --binary"),
        (
            "inla.mkl: error while loading shared libraries: libgsl.so.27: cannot open shared object file",
            "libgsl.so.27",
            "apt-get install libgsl-dev",
        ),
        ("libodd.so.1: cannot open shared object file", "libodd.so.1", "apt-file search"),
        (f"{BINARY}: symbol lookup error: {BINARY}: undefined symbol: R_gone", "INLA's binary", "install --binary"),
        (f"{BINARY}: cannot execute binary file: Exec format error", "another kind of system", "install"),
        ("Illegal instruction", "this processor lacks", "another machine"),
        (f"{BINARY}.run: line 90: {BINARY}: Permission denied", "noexec", "R_USER_DATA_DIR"),
        ("Fatal error: cannot create 'R_TempDir'", "temporary folder is full", "TMPDIR"),
        (ended("4.2.2", "ffi.error: symbol 'R_getVar' not found in library 'libR.so'"), "R 4.2.2", "rpy2==3.6.4"),
        (ended("4.6.2", "ffi.error: symbol 'CLOENV' not found in library 'libR.so'"), "R 4.6.2", "rpy2==3.6.9"),
        (ended("4.5.1", "No module named 'rpy2'"), "rpy2 is not installed", "python3-dev python3-venv libtirpc-dev"),
        (ended("5.0.0", "No module named 'rpy2.rinterface'"), "rpy2 is not installed", "pip install rpy2==3.6.9"),
        ("Error in loadNamespace(x) : there is no package called ‘INLA’", "INLA is not installed", "inla-me install"),
        ("there is no package called ‘fmesher’", "fmesher is missing", "inla-me install"),
        (
            "unable to load shared object '/my r/rlang/libs/rlang.so':\n  rlang.so: undefined symbol: R_gone",
            "rlang does not load",
            "R CMD REMOVE -l '/my r' rlang",
        ),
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


@pytest.mark.skipif(os.name != "posix", reason="needs a shell script")
def test_an_r_that_does_not_start_is_not_called_absent(cli, monkeypatch, tmp_path):
    (program := tmp_path / "bin/Rscript").parent.mkdir()
    program.write_text("#!/bin/sh\necho 'unable to open the base package' >&2; exit 2")
    program.chmod(0o755)
    monkeypatch.setenv("R_HOME", str(tmp_path))
    assert "R is installed but does not start: unable to open the base package" in cli("doctor")[1]


@pytest.mark.rinla
def test_a_binary_that_cannot_run_is_named_and_an_unknown_cause_is_shown_whole(tmp_path):
    foreign = tmp_path / "inla.mkl"
    foreign.write_bytes(b"\x7fELF" + bytes(100))
    foreign.chmod(0o755)
    bodies = {
        "another kind of system": f"exec '{foreign}'",
        "this processor lacks": "kill -ILL $$",
        "The cause comes first": "echo The cause comes first; seq 400; exit 3",
    }
    try:
        for number, (cause, body) in enumerate(bodies.items()):
            (program := tmp_path / f"{number}.run").write_text(f"#!/bin/bash\nulimit -c 0; {body}")
            program.chmod(0o755)
            call_r(render("library") + f"function() {{ INLA::inla.setOption(inla.call = '{program}'); list(x = 0) }}")
            assert cause in str(doctor.check_binary())
    finally:
        stop_worker()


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
    with (contrib / "PACKAGES").open("a") as index:
        print((source / "DESCRIPTION").read_text(), file=index)
    return contrib / f"{name}_{version}.tar.gz"


@pytest.fixture
def own_library(tmp_path, monkeypatch):
    monkeypatch.setenv("R_USER_DATA_DIR", str(tmp_path / "my data"))
    monkeypatch.setenv("PIP_NO_INDEX", "1")  # so that no test changes the rpy2 that it runs with
    stop_worker()
    yield tmp_path / "my data"
    stop_worker()


@pytest.mark.thorough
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


@pytest.mark.thorough
@pytest.mark.r
def test_install_takes_the_build_for_the_system(own_library, cli, tmp_path, monkeypatch):
    survey = locate.survey

    def install_on(system, r_version):
        monkeypatch.setattr(locate, "survey", lambda: survey() | {"system": system, "R": r_version})
        return cli("install", "--force", "--mirror", tmp_path, "--repository", tmp_path)

    def offer(folder, version):
        packed = pack(tmp_path / version, "INLA", version)
        packed.rename(packed.with_name(f"INLA_{version}.tgz"))
        shutil.copytree(packed.parent, tmp_path / "bin/macosx" / folder)

    monkeypatch.setattr(install, "_bring_rpy2", lambda *_: None)
    offer("big-sur-arm64/contrib/4.5", pins.INLA_VERSION)
    offer("sonoma-arm64/contrib/4.6", "26.1.1")
    assert install_on("aarch64-apple-darwin20", "4.5.1")[0] == 0 and survey()["INLA"] == pins.INLA_VERSION
    assert "Taking 26.1.1" in install_on("aarch64-apple-darwin23", "4.6.0")[2] and survey()["INLA"] == "26.1.1"
    pack(tmp_path, "INLA", pins.INLA_VERSION)
    assert "A download failed" in install_on("x86_64-apple-darwin20", "4.5.1")[2]
    assert "only for x86-64" in install_on("aarch64-unknown-linux-gnu", "4.5.1")[2]


@pytest.mark.thorough
@pytest.mark.r
def test_install_takes_an_older_matrixmodels_beside_an_older_matrix(own_library, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(install, "_bring_rpy2", lambda *_: None)
    (library := Path(locate.survey()["library"])).mkdir(parents=True)
    # These two hide the system's own.
    hiding = [
        pack(tmp_path / "installed", name, version) for name, version in [("Matrix", "1.5-3"), ("MatrixModels", "0.1")]
    ]
    subprocess.run(["R", "CMD", "INSTALL", "--no-test-load", "-l", library, *hiding], check=True, capture_output=True)
    pack(tmp_path, "MatrixModels", "0.5-4", "Matrix (>= 1.6-0)")
    older = pack(tmp_path / "archive", "MatrixModels", "0.5-1")
    shutil.copytree(older.parent, tmp_path / "src/contrib/Archive/MatrixModels")
    pack(tmp_path, "INLA", pins.INLA_VERSION, "MatrixModels (>= 0.5)")
    assert cli("install", "--mirror", tmp_path, "--repository", tmp_path)[0] == 0
    assert "Version: 0.5-1" in (library / "MatrixModels/DESCRIPTION").read_text()


def test_the_docs_name_the_system_packages_that_the_doctor_does():
    docs = " ".join((ROOT / "docs/installing.md").read_text().replace("\\\n", "").split())
    assert f"sudo apt-get install {pins.APT_FOR_RPY2} {pins.APT_FOR_INLA}" in docs


def test_the_image_and_the_extras_have_the_packages_pins():
    dockerfile = (ROOT / "Dockerfile").read_text()
    assert f"FROM --platform=linux/amd64 rocker/r-ver:{pins.IMAGE_R_VERSION} " in dockerfile
    assert dict(re.findall(r"^ARG (\w+)=(\S+)", dockerfile, re.M)) == {
        "CRAN_DATE": pins.IMAGE_CRAN_DATE,
        "INLA_VERSION": pins.INLA_VERSION,
    }
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert tuple(project["optional-dependencies"]["rinla"]) == pins.RPY2
    assert tuple(project["optional-dependencies"]["rinla-r46"]) == pins.RPY2_FROM_R_46
    constraints = (ROOT / "constraints.txt").read_text().split()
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
