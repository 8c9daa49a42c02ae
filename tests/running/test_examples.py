"""The examples, the notebook, and the Python in the docs."""

import hashlib
import inspect
import re
import runpy
import shlex
import subprocess
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import nbclient
import nbformat
import pytest

import inla_me as me
from accuracy import assert_close
from follow_page import assert_printed
from support import ROOT, SHARED_DATA, reference_truth


def example(name):
    return runpy.run_path(str(ROOT / "examples" / name / "run.py"))


def test_cholesterol(tmp_path):
    table = example("cholesterol")["main"](tmp_path, "builtin").summary()
    assert table.groupby("model", sort=False)["rows"].first().tolist() == [16, 25, 25]
    assert_close(table.query("model == 'joint'"), reference_truth("cholesterol"), 0.1, 0.08)
    assert (tmp_path / "forest.png").exists()


@pytest.mark.skipif(not SHARED_DATA.exists(), reason="its table may not be redistributed, and ../shared/data is absent")
def test_blood_pressure(tmp_path):
    script, data = example("blood_pressure"), SHARED_DATA / "nhanes_survival.csv"
    assert hashlib.sha256(data.read_bytes()).hexdigest() == script["SHA256"]
    table = script["main"](tmp_path, "builtin", data).summary()
    assert table.groupby("model", sort=False)["rows"].first().tolist() == [2667, 2667, 3433, 6519]
    assert_close(table.query("model == 'joint'"), reference_truth("blood_pressure"), 0.1, 0.08)


def test_the_download_is_checked_and_cached(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (tmp_path / "table.csv").write_bytes(b"a,b\n1,2\n")
    download, digest = example("blood_pressure")["download"], hashlib.sha256(b"a,b\n1,2\n").hexdigest()
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever).start()
        url = f"http://127.0.0.1:{server.server_port}/table.csv"
        try:
            with pytest.raises(ValueError, match="does not match"):
                download(url, "0" * 64, tmp_path / "cache")
            assert not list((tmp_path / "cache").iterdir())
            first = download(url, digest, tmp_path / "cache")
        finally:
            server.shutdown()
    assert download(url, digest, tmp_path / "cache") == first and first.read_bytes() == b"a,b\n1,2\n"


@pytest.mark.thorough
def test_the_simulation_recovers_the_truth_only_with_the_joint_model():
    script = example("simulation")
    study = me.simulate(
        script["generate"], script["MODELS"], script["TRUTH"], runs=25, engine="builtin", jobs=1, progress=False
    )
    means = study.summary().groupby("model")["mean"].agg(list)
    assert means["joint"] == pytest.approx([1, 2, 2], abs=0.2)
    assert means["naive"] == pytest.approx([2, 1, 4], abs=0.1)
    assert len(study.plot().draw().axes) == 3


@pytest.mark.thorough
def test_the_notebook_runs(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(ROOT / "examples/explore.ipynb", 4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 5


def blocks_of(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)


@pytest.fixture
def beside_the_examples(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    # The pages' code takes the default engine; the tests of R-INLA are elsewhere.
    monkeypatch.setattr("inla_me.engines.select.what_is_absent", lambda: "left out")


@pytest.mark.thorough
@pytest.mark.parametrize("page", ["README.md", "docs/how-to.md", "docs/analyses.md"])
def test_the_python_in_a_page_runs(page, beside_the_examples):
    """With the calls and the formulas in its tables."""
    text = (ROOT / page).read_text(encoding="utf-8")
    exec("\n".join(blocks_of(page, "python") + re.findall(r"\| `(fit\.\w+\([^`]*\))`", text)), names := {})
    assert len(names["model"].priors())
    for formula, family in re.findall(r"\| `([^`]+ ~ [^`]+)` \| `(\w+)` \|", text):
        me.Model(formula.replace("\\", ""), names["data"], family=family, covariates={"x": names["x"]})


@pytest.mark.thorough
def test_the_commands_in_their_page_run(beside_the_examples, cli):
    lines = [line for block in blocks_of("docs/command-line.md", "sh") for line in block.splitlines()]
    assert len(lines) > 8
    for line in lines:
        status, _, err = cli(*shlex.split(line, comments=True)[1:])
        assert status == 0, (line, err)


@pytest.mark.thorough
def test_the_tutorial_runs_as_it_is_written_and_prints_what_it_shows(tmp_path):
    command = [sys.executable, ROOT / "tests/follow_page.py", ROOT / "docs/tutorial.md"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "grows with its value" in run.stderr and "Fibre and obesity" in (tmp_path / "report.html").read_text()


@pytest.mark.thorough
def test_the_readme_shows_what_its_command_prints(beside_the_examples, cli):
    status, out, err = cli(*blocks_of("README.md", "sh")[0].partition("bin/inla-me")[2].split())
    assert status == 0 and "warning" not in err
    assert_printed(blocks_of("README.md", "text")[0], out)


def test_the_reference_is_current_and_explains_every_argument():
    maker = runpy.run_path(str(ROOT / "docs/make_reference.py"))
    assert maker["PAGE"].read_text(encoding="utf-8") == maker["page"](), "Run: python docs/make_reference.py"
    things = dict(maker["public_things"]())
    for name, thing in things.items():
        text = inspect.getdoc(thing)
        assert text, name
        if other := re.search(r"arguments are those of `(.+?)`", text):
            text = inspect.getdoc(things.get(other[1]) or things[f"{name.partition('.')[0]}.{other[1]}"])
        for argument in maker["arguments"](thing):
            assert re.search(rf"\b{argument.name}\b", text), (name, argument.name)


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            if anchor:
                assert anchor in [
                    re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
                    for title in re.findall(r"^#+ (.+)", path.read_text(), re.M)
                ], (page, target, anchor)
