"""The commands, and the files that they write."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import inla_me as me
from accuracy import assert_close
from inla_me.output.files import Inputs, csv_bytes, write_files
from support import reference_truth

QUICK = ("--engine", "builtin", "--no-report")


@pytest.fixture
def model(cli, tmp_path):
    return Path(cli("example", "--out", tmp_path / "example")[1].strip())


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_fresh_process_with_no_r_fits_the_example(model, tmp_path):
    environment = {**os.environ, "PATH": "", "R_HOME": ""}
    command = [sys.executable, "-m", "inla_me", "fit", model, "--out", tmp_path / "out"]
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "") and "engine builtin" in run.stdout
    assert set(contents(tmp_path / "out")) == {
        "summary.csv",
        "marginals.csv",
        "priors.csv",
        "true_values.csv",
        "report.html",
        "record.json",
    }
    assert_close(pd.read_csv(tmp_path / "out/summary.csv"), reference_truth("cholesterol"), 0.1, 0.08)
    run = subprocess.run([*command, "--engine", "rinla"], env=environment, capture_output=True, text=True)
    assert run.returncode == 1 and "R is not installed" in run.stderr and "'builtin'" in run.stderr


def test_importing_and_asking_for_help_load_nothing_heavy():
    code = "import sys, inla_me.cli; inla_me.cli.make_parser().format_help(); print(*sys.modules)"
    loaded = set(
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    )
    assert "inla_me.cli" in loaded and not loaded & {"numpy", "pandas", "rpy2", "socket", "subprocess"}


def test_the_schema_loads_no_pandas_and_a_report_no_plotting_library(model, tmp_path):
    code = """import sys
from inla_me.cli import main
assert main(["schema"]) == 0 and "pandas" not in sys.modules
assert main(["fit", sys.argv[1], "--out", sys.argv[2], "--engine", "builtin"]) == 0
assert not {"plotnine", "matplotlib"} & set(sys.modules)"""
    subprocess.run([sys.executable, "-c", code, model, tmp_path / "out"], capture_output=True, check=True)


def test_the_record_is_enough_to_repeat_the_fit(model, cli, tmp_path):
    assert cli("fit", model, "--out", tmp_path / "out", "--seed", 5, *QUICK)[0] == 0
    record = json.loads((tmp_path / "out/record.json").read_text())
    again = me.Model(data=record["data_path"], **record["model"]).fit(**record["options"])
    assert csv_bytes(again.summary()) == (tmp_path / "out/summary.csv").read_bytes()
    assert record["format_version"] == 3 and record["versions"] == again.versions


def test_warnings_go_to_standard_error(model, cli, tmp_path):
    model.write_text(model.read_text() + "  shape: {dist: gamma, shape: 1, rate: 1}\n")
    status, out, err = cli("fit", model, "--out", tmp_path / "out", *QUICK)
    assert status == 0 and err.startswith("warning: The prior 'shape'") and "beta[bmi]" in out


@pytest.mark.parametrize("by_link", [False, True])
def test_an_input_is_never_overwritten(by_link, model, cli, tmp_path):
    (out := tmp_path / "out").mkdir()
    data = model.with_name("nhanes2.csv")
    (os.symlink if by_link else shutil.copy)(data, out / "summary.csv")
    status, _, err = cli("fit", model, "--data", data if by_link else out / "summary.csv", "--out", out, *QUICK)
    assert status == 2 and "overwrite an input" in err
    assert contents(out) == {"summary.csv": data.read_bytes()}


def test_an_edited_example_is_kept_and_a_file_is_no_folder(model, cli):
    model.write_text("mine")
    assert cli("example", "--out", model.parent)[0] == 2 and model.read_text() == "mine"
    status, _, err = cli("fit", me.example_path(), "--out", model / "out")
    assert status == 2 and "not a writable folder" in err


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failure_while_writing_leaves_the_earlier_results(failure, model, cli, tmp_path, monkeypatch):
    cli("fit", model, "--out", tmp_path / "out", *QUICK)
    before, calls = contents(tmp_path / "out"), []

    def fail_on_the_third(descriptor):
        calls.append(descriptor)
        if len(calls) == 3:
            raise failure

    monkeypatch.setattr(os, "fsync", fail_on_the_third)
    assert cli("fit", model, "--out", tmp_path / "out", "--seed", 2, *QUICK)[0] in (2, 130)
    assert contents(tmp_path / "out") == before


def test_ctrl_c_waits_until_every_file_has_its_name(tmp_path, monkeypatch):
    replace, before = Path.replace, signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(Path, "replace", lambda *paths: (replace(*paths), signal.raise_signal(signal.SIGINT)))
    with pytest.raises(KeyboardInterrupt):
        write_files(tmp_path, {"a": b"1", "b": b"2"}, Inputs([]))
    signal.signal(signal.SIGINT, before)
    assert contents(tmp_path) == {"a": b"1", "b": b"2"}


def test_files_of_an_earlier_fit_do_not_outlive_it(model, cli, tmp_path):
    cli("fit", model, "--out", tmp_path / "out", *QUICK)
    (tmp_path / "out/notes.txt").write_text("mine")
    model.write_text("data: nhanes2.csv\nformula: chl ~ age")
    cli("fit", model, "--out", tmp_path / "out", *QUICK)
    assert set(contents(tmp_path / "out")) == {"summary.csv", "marginals.csv", "priors.csv", "record.json", "notes.txt"}


def test_text_in_a_csv_cannot_be_a_formula():
    table = pd.DataFrame({"=name": ["=1+1", "+a", "-b", "@c", " =d", "-1", "e=f"], "number": -1.5})
    assert csv_bytes(table).decode().replace(",-1.5", "").split("\n") == [
        "'=name,number",
        "'=1+1",
        "'+a",
        "'-b",
        "'@c",
        "' =d",
        "-1",
        "e=f",
        "",
    ]


def test_export_needs_no_r(model, cli, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert cli("export", model, "--out", tmp_path / "r")[0] == 0
    assert set(contents(tmp_path / "r")) == {"model.R", "stack.csv", "parameters.csv"}


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_standard_output_is_a_clear_error(tmp_path):
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "inla_me", "example", "--out", tmp_path]
        run = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert run.returncode == 1 and run.stderr.startswith("error: Could not write") and run.stderr.count("\n") == 1
