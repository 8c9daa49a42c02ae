"""Batches: their folders, their failures, and resuming after a kill, locally and on Dask."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import inla_me as me
from inla_me.output.record import is_intact, read_record
from inla_me.parallel import Failure, run_tasks
from support import DATA, replicated

MODEL = "data: table.csv\nformula: y ~ x + z\ncovariates:\n  x: {observed: [w1, w2], errors: classical}\n"
QUIET = {"engine": "builtin", "jobs": 1, "progress": False}


def write_groups(folder, groups):
    """A model file, and a table whose last group is invalid."""
    x, z, first, second, noise = np.random.default_rng(5).standard_normal((5, groups * 80))
    site = np.arange(len(x)) // 80
    table = {
        "site": site,
        "y": x + z + noise,
        "z": np.where(site == groups - 1, 0, z),
        "w1": x + first / 3,
        "w2": x + second / 3,
    }
    pd.DataFrame(table).round(3).to_csv(folder / "table.csv", index=False)
    (folder / "model.yaml").write_text(MODEL)
    return folder / "model.yaml"


def everything_in(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def wait_for_fits(folder, count):
    deadline = time.monotonic() + 200
    while len(list(folder.glob("*/record.json"))) < count:
        assert time.monotonic() < deadline
        time.sleep(0.02)


def run_killed_and_again(model, out, groups, *flags):
    command = [sys.executable, "-m", "inla_me", "batch", model, "--by", "site", "--out", out, *flags]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as first:
        wait_for_fits(out, groups // 2)
        first.kill()
    finished = {path: path.stat().st_mtime_ns for path in out.glob("*/record.json")}
    assert len(finished) < groups - 1
    second = subprocess.run(command, capture_output=True, text=True)
    assert second.returncode == 1 and f"model-{groups - 1}: z is constant" in second.stderr
    assert all(path.stat().st_mtime_ns == written for path, written in finished.items())
    return everything_in(out)


@pytest.fixture(scope="module")
def cluster():
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
        ) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("batch")
    model = write_groups(folder, 200)
    with pytest.warns(me.InlaMeWarning):
        status = me.fit_batch(model, folder / "out", by="site", **QUIET)
    assert status["status"].value_counts().to_dict() == {"done": 199, "invalid": 1}
    return model, everything_in(folder / "out")


@pytest.mark.thorough
def test_200_fits_killed_halfway_end_as_if_uninterrupted(uninterrupted, tmp_path):
    model, expected = uninterrupted
    assert run_killed_and_again(model, tmp_path, 200, "--engine", "builtin", "--jobs", "2") == expected


@pytest.mark.thorough
def test_the_same_on_dask_with_a_worker_killed_too(uninterrupted, cluster, tmp_path):
    model, expected = uninterrupted
    victim = min(cluster.run(os.getpid).values())
    killer = threading.Thread(target=lambda: (wait_for_fits(tmp_path, 20), os.kill(victim, signal.SIGKILL)))
    killer.start()
    assert (
        run_killed_and_again(model, tmp_path, 200, "--engine", "builtin", "--scheduler", cluster.scheduler.address)
        == expected
    )
    killer.join()
    assert victim not in cluster.run(os.getpid).values()


@pytest.mark.rinla
@pytest.mark.thorough
@pytest.mark.parametrize("where", ["locally", "on Dask"])
def test_ten_fits_on_rinla_killed_halfway(where, request, tmp_path):
    model = write_groups(tmp_path, 10)
    with pytest.warns(me.InlaMeWarning):
        me.fit_batch(model, tmp_path / "whole", by="site", **{**QUIET, "engine": "rinla"})
    flags = (
        ["--jobs", "2"] if where == "locally" else ["--scheduler", request.getfixturevalue("cluster").scheduler.address]
    )
    assert run_killed_and_again(model, tmp_path / "out", 10, "--engine", "rinla", *flags) == everything_in(
        tmp_path / "whole"
    )


@pytest.mark.thorough
def test_sweeps_and_studies_give_the_same_on_dask(cluster, small):
    def both(**where):
        sweep = replicated(small).sensitivity(error_sd=[0.45, 0.55], engine="builtin", **where)
        models = {"joint": replicated}
        study = me.simulate(
            lambda rng: small.assign(y=small.y + rng.standard_normal(60)),
            models,
            {"beta[x]": 1},
            runs=3,
            engine="builtin",
            progress=False,
            **where,
        )
        return pd.concat([sweep.summary(), study.estimates])

    pd.testing.assert_frame_equal(both(scheduler=cluster), both(jobs=1), check_exact=True)


def test_a_task_that_kills_its_process_fails_alone():
    def fragile(number):
        return os._exit(9) if number == 3 else 1 / number

    outcomes = dict(run_tasks(fragile, enumerate(range(8)), 2, None))
    assert "ZeroDivisionError" in outcomes.pop(0).message and isinstance(outcomes.pop(3), Failure)
    assert outcomes == {number: 1 / number for number in (1, 2, 4, 5, 6, 7)}


def test_only_what_changed_or_is_damaged_is_fitted_again(tmp_path):
    model, out = write_groups(tmp_path, 5), tmp_path / "out"
    table = pd.read_csv(tmp_path / "table.csv").query("site < 4")

    def refitted(**options):
        table.to_csv(tmp_path / "table.csv", index=False)
        return list(me.fit_batch(model, out, by="site", **QUIET, **options).query("not reused")["group"])

    assert refitted() == list("0123") and refitted() == []
    table.loc[100, "y"] += 1
    (out / "model-3/summary.csv").write_text("damaged")
    assert refitted() == list("13")
    model.write_text(MODEL + "# a comment changes nothing\n")
    assert refitted() == [] and refitted(seed=2) == list("0123")
    alone = replicated(table.query("site == 1")).fit("builtin", seed=2).summary()
    np.testing.assert_allclose(pd.read_csv(out / "summary.csv").query("fit == 'model-1'")["mean"], alone["mean"])


def test_files_with_one_stem_bad_files_and_time_outs(cli, small, tmp_path):
    for name, text in {
        "a/model.yaml": MODEL,
        "b/model.yaml": MODEL.replace("+ z", ""),
        "a/other.yaml": MODEL,
        "a/bad.yaml": "formla: y",
    }.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
        small.to_csv((tmp_path / name).with_name("table.csv"), index=False)
    arguments = [
        "batch",
        *sorted(tmp_path.glob("*/*.yaml")),
        "--out",
        tmp_path / "out",
        "--engine",
        "builtin",
        "--jobs",
        1,
    ]
    status, _, err = cli(*arguments, "--timeout", 1e-9)
    assert status == 1 and err.count("timed out") == 3
    status, out, err = cli(*arguments)
    assert status == 1 and "3 of 4" in out and "error: bad:" in err
    rows = pd.read_csv(tmp_path / "out/summary.csv").groupby("fit").size().to_dict()
    assert rows == {"a-model": 8, "b-model": 6, "other": 8}
    assert cli("batch", tmp_path / "a/bad.yaml", "--out", tmp_path / "none", "--jobs", 1)[0] == 2


def test_a_mark_names_a_group_and_other_spellings_still_merge(small, tmp_path):
    data = pd.concat([small.assign(site=label) for label in ("North", "North", "north", "-")])
    status = me.fit_batch({"m": replicated(data)}, tmp_path / "out", by="site", **QUIET)
    assert set(status["group"]) == {"North", "-"}


def test_many_tables_and_awkward_groups_stay_inside_their_folders(small, tmp_path):
    labels = ["../up", "a/b", "a_b", "=cmd", ".."]
    data = pd.concat([small.assign(site=label) for label in labels])
    status = me.fit_batch({"m": replicated(data)}, tmp_path / "out", by="site", **QUIET)
    assert len(list(tmp_path.glob("out/*/summary.csv"))) == 5 and [path.name for path in tmp_path.iterdir()] == ["out"]
    assert set(status["group"]) == set(labels) and ",'=cmd," in (tmp_path / "out/status.csv").read_text()
    for name in ("first", "second"):
        small.to_csv(tmp_path / f"{name}.csv", index=False)
    status = me.fit_batch({"m": replicated(small)}, tmp_path / "tables", data=sorted(tmp_path.glob("*.csv")), **QUIET)
    assert list(status["fit"]) == ["first", "second"]


def test_a_folder_that_was_written_in_format_1_is_still_recognised(tmp_path):
    shutil.copytree(DATA / "stored/batch-format-1", tmp_path / "out")
    record = read_record(tmp_path / "out/model")
    assert is_intact(tmp_path / "out/model", record)
    again = me.Model(data=me.example_path().with_name("nhanes2.csv"), **record["model"]).fit(**record["options"])
    np.testing.assert_allclose(again.summary()["sd"], pd.read_csv(tmp_path / "out/model/summary.csv")["sd"], rtol=0.05)
    status = me.fit_batch(me.example_path(), tmp_path / "out", **QUIET)
    assert status["reused"].item() == (record["versions"]["inla-me"] == me.__version__)
