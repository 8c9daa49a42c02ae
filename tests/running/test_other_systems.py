"""Windows and network drives, as mocks; and a Linux process that may not run the code that it compiles."""

import errno
import io
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import inla_me as me
from inla_me.cli import main
from inla_me.output.files import Inputs, write_files
from support import fit_quietly

EARLIER = {"summary.csv": b"1", "priors.csv": b"2", "fit.inlame": b"3", "record.json": b"4"}
LATER = {"summary.csv": b"5", "effects.csv": b"6", "priors.csv": b"7", "record.json": b"8"}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def hold_open(monkeypatch, is_held):
    """As on Windows, such a file can be read, but not renamed, replaced or removed."""

    def guarded(change):
        def call(*paths, **keys):
            if any(is_held(Path(path)) for path in paths):
                raise PermissionError(errno.EACCES, "Access is denied")
            return change(*paths, **keys)

        return call

    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))


@pytest.mark.parametrize("held", EARLIER)
def test_a_file_that_is_open_in_excel_leaves_the_folder_as_it_was(held, tmp_path, monkeypatch):
    write_files(tmp_path, EARLIER, Inputs([]))
    hold_open(monkeypatch, lambda path: path.name == held)
    with pytest.raises(me.InputError, match=f"{held}: Access is denied.*close it.*unchanged"):
        write_files(tmp_path, LATER, Inputs([]), EARLIER)
    assert contents(tmp_path) == EARLIER
    monkeypatch.undo()
    write_files(tmp_path, LATER, Inputs([]), EARLIER)
    assert contents(tmp_path) == LATER


def test_a_change_that_cannot_be_undone_is_named_and_its_file_kept(tmp_path, monkeypatch):
    write_files(tmp_path, EARLIER, Inputs([]))
    hold_open(
        monkeypatch,
        lambda path: path.name == "priors.csv" or (path.name == "summary.csv" and path.read_bytes() == b"5"),
    )
    with pytest.raises(me.InputError, match=r"mixes two runs: 'summary\.csv' changed"):
        write_files(tmp_path, LATER, Inputs([]), EARLIER)
    assert contents(tmp_path) == EARLIER | {"summary.csv": b"5", ".summary.csv.inla-me-earlier": b"1"}


def test_an_open_file_fails_only_its_own_fit_of_a_batch(small, tmp_path, monkeypatch):
    hold_open(monkeypatch, lambda path: path == tmp_path / "a" / "summary.csv")
    models = dict.fromkeys("ab", me.Model("y ~ z", small))
    with pytest.warns(me.InlaMeWarning):
        status = me.fit_batch(models, tmp_path, engine="builtin", jobs=1, progress=False)
    assert status["status"].tolist() == ["invalid", "done"] and "close it" in status["message"][0]


def test_without_inode_numbers_only_the_inputs_are_spared(tmp_path, monkeypatch):
    write_files(tmp_path, EARLIER | {"data.csv": b"0"}, Inputs([]))
    stat = os.stat

    def without_inode(*arguments, **keys):
        status = stat(*arguments, **keys)
        times = {key: getattr(status, key) for key in ("st_atime_ns", "st_mtime_ns")}
        return os.stat_result((status[0], 0, *status[2:]), times)

    monkeypatch.setattr(os, "stat", without_inode)
    inputs = Inputs([tmp_path / ".." / tmp_path.name / "data.csv"])
    write_files(tmp_path, LATER, inputs, EARLIER)
    with pytest.raises(me.InputError, match="overwrite an input"):
        write_files(tmp_path, {"data.csv": b"9"}, inputs)
    assert contents(tmp_path) == LATER | {"data.csv": b"0"}


def test_redirected_output_is_utf8_whatever_the_code_page(small, tmp_path, monkeypatch):
    fit = fit_quietly(me.Model("y ~ g", small.assign(g=small.g.map({"a": "a", "b": "Łódź", "c": "≥65"}))))
    fit.save(tmp_path / "fit.inlame")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", newline="\n"))
    assert main(["table", str(tmp_path / "fit.inlame"), "--format", "markdown"]) == 0
    printed = sys.stdout.buffer.getvalue().decode()
    assert "Łódź" in printed and "≥65" in printed and "\\u" not in printed


# PR_SET_MDWE, which is what systemd's MemoryDenyWriteExecute sets.
FORBIDDEN = """
import ctypes, sys
if ctypes.CDLL(None).prctl(65, *map(ctypes.c_ulong, (1, 0, 0, 0))):
    sys.exit(77)
from inla_me.cli import main
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
def test_a_fit_where_executable_memory_is_forbidden(small, tmp_path):
    small.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "model.yaml").write_text(
        "data: data.csv\nformula: sick ~ x\nfamily: binomial\ncovariates: {x: {observed: [w1, w2], errors: classical}}"
    )
    command = [sys.executable, "-c", FORBIDDEN, "fit", tmp_path / "model.yaml", "--out", tmp_path / "out"]
    run = subprocess.run([*command, "--engine", "builtin"], capture_output=True, encoding="utf-8", check=False)
    if run.returncode == 77:
        pytest.skip("needs Linux 6.3 or later")
    assert run.returncode == 0, run.stderr
    assert "NumPy took the place of the compiled loops" in run.stdout
    plain, compiled = pd.read_csv(tmp_path / "out/summary.csv"), fit_quietly(me.Model.from_yaml(command[4])).summary()
    assert ((plain["mean"] - compiled["mean"]).abs() < 0.1 * compiled["sd"]).all()
