"""A whole analysis from the command line, and the saved fit that its commands share."""

import datetime
import io
import json
import pickle
import re
import subprocess
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import yaml

import inla_me as me
from support import DATA, FEATURES, ROOT, fit_quietly, replicated

BUILTIN = ("--engine", "builtin")


@pytest.fixture
def model(small, tmp_path):
    small.assign(g=small["g"].mask(small.index % 9 == 0)).to_csv(tmp_path / "table.csv", index=False)
    keys = {"x": {"observed": ["w1", "w2"], "errors": ["classical"]}, "g": {"imputation": "z"}}
    path = tmp_path / "model.yaml"
    path.write_text(yaml.safe_dump({"data": "table.csv", "formula": "y ~ x + z + g", "covariates": keys}))
    return path


@pytest.fixture
def saved(model, cli, tmp_path):
    assert cli("fit", model, "--out", tmp_path / "first", "--save", "--no-report", "--seed", 7, *BUILTIN)[0] == 0
    return tmp_path / "first/fit.inlame"


def test_later_commands_reuse_a_saved_fit_and_give_what_python_gives(model, saved, cli, tmp_path):
    fit, out = fit_quietly(me.Model.from_yaml(model), seed=7), tmp_path / "out"
    (tmp_path / "table.csv").unlink()
    pd.DataFrame({"x": [1.0, 6.0], "z": 0, "g": "b"}).to_csv(tmp_path / "new.csv", index=False)
    assert cli("predict", saved, "--new", tmp_path / "new.csv", "--out", out)[0] == 0
    np.testing.assert_allclose(pd.read_csv(out / "predictions.csv", index_col="row"), fit.predict(tmp_path / "new.csv"))
    printed = cli("contrast", saved, "--covariate", "g", "--value", "c", "--reference", "b", "--csv")[1]
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(printed)), fit.contrast("g", "c", reference="b"))
    assert cli("table", saved, "--format", "latex", "--step", "x=4")[1] == fit.table("latex", steps={"x": 4})
    assert cli("curve", saved, "--covariate", "x", "--reference", 5, "--out", out)[0] == 0
    np.testing.assert_allclose(pd.read_csv(out / "curve.csv")["upper"], fit.curve("x", reference=5)["upper"])
    assert cli("report", saved, "--label", "x=Lead, µg", "--out", out)[0] == 0
    assert "Lead, µg" in (out / "report.html").read_text(encoding="utf-8")
    assert cli("impute", saved, "--data", model, "--out", out)[0] == 2
    assert "overwrite an input" in cli("fit", saved, "--out", saved.parent)[2]


def test_the_long_table_is_empty_exactly_where_values_are_drawn(small):
    data = small.assign(z=small["z"].mask(small.index < 3), y=small["y"].mask(small.index == 5))
    keys = {"w1": {"errors": "classical", "error_sd": 0.5}, "z": {}}
    fit = fit_quietly(me.Model("y ~ w1 + z", data, covariates=keys))
    long = fit.impute(3, long=True)
    original, last = (long[long[".imp"] == copy].reset_index(drop=True) for copy in (0, 3))
    assert original[["y", "w1", "z"]].isna().sum().tolist() == [1, 60, 3] and list(last[".id"]) == list(range(1, 61))
    pd.testing.assert_frame_equal(last[data.columns], fit.impute(3)[2])
    np.testing.assert_array_equal(last["w1_reading"], data["w1"])


@pytest.mark.r
@pytest.mark.thorough
def test_mice_pools_the_long_table_to_the_fits_own_answer(saved, cli, tmp_path):
    if subprocess.run(["Rscript", "-e", "library(mice)"], capture_output=True).returncode:
        pytest.skip("needs the R package mice")
    assert cli("impute", saved, "-m", 40, "--out", tmp_path)[0] == 0
    script = re.search(r"```r\n(.*?)```", (ROOT / "docs/how-to.md").read_text(), re.S)[1]
    script += "write.csv(pooled, row.names = FALSE)"
    run = subprocess.run(["Rscript", "-e", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    pooled, ours = pd.read_csv(io.StringIO(run.stdout)), me.Fit.load(saved).summary().head(5)
    assert (abs(pooled["estimate"] - ours["mean"]) < 0.3 * ours["sd"]).all()
    np.testing.assert_allclose(pooled["std.error"], ours["sd"], rtol=0.2)


def test_a_saved_fit_keeps_every_kind_of_column_and_the_index(small, tmp_path):
    odd = [1, "two", 3.5, None, datetime.date(2020, 1, 2), Decimal("1.10"), True, np.inf, datetime.time(3), "é"]
    data = small.assign(
        mixed=pd.Series(odd * 6, dtype=object),
        g=pd.Categorical(small["g"], ["c", "a", "b"], ordered=True),
        count=pd.array([1, None] * 30, dtype="Int64"),
        when=pd.date_range("2020-01-01", periods=60, tz="Europe/Oslo"),
    ).set_index([small.index // 2, pd.Index(["l", "r"] * 30, name="side")])
    fit = fit_quietly(replicated(data, "y ~ x + g"))
    fit.save(tmp_path / "fit.inlame")
    again = me.Fit.load(tmp_path / "fit.inlame")
    assert repr(again) == repr(fit)
    pd.testing.assert_frame_equal(again.impute(1)[0], fit.impute(1)[0])


def test_a_fit_that_was_saved_in_format_1_still_opens():
    fit = me.Fit.load(DATA / "stored/saved-format-1.inlame")
    pd.testing.assert_frame_equal(fit.summary(), pd.read_csv(DATA / "stored/saved-format-1.csv"))
    assert len(fit.impute(2)) == 2


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_a_saved_fit_runs_no_code_and_a_bad_one_is_explained(saved, tmp_path):
    with zipfile.ZipFile(saved) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    array, mark, bad = io.BytesIO(), tmp_path / "mark", tmp_path / "bad.inlame"
    np.save(array, np.array([Touches(mark)]), allow_pickle=True)
    later = json.dumps(json.loads(files["fit.json"]) | {"format_version": 99})
    for changes, message in [
        ({next(name for name in files if name.endswith(".npy")): array.getvalue()}, "damaged"),
        ({"fit.json": later}, "Upgrade"),
        ({"fit.json": "[]"}, "damaged"),
    ]:
        with zipfile.ZipFile(bad, "w") as archive:
            for name, content in (files | changes).items():
                archive.writestr(name, content)
        with pytest.raises(me.InputError, match=message):
            me.Fit.load(bad)
    for content, message in [(pickle.dumps(Touches(mark)), "not a saved fit"), (saved.read_bytes()[:999], "damaged")]:
        bad.write_bytes(content)
        with pytest.raises(me.InputError, match=message):
            me.Fit.load(bad)
    assert not mark.exists()


@pytest.mark.thorough
def test_sensitivity_and_compare(model, cli, tmp_path):
    status, out, _ = cli(
        "sensitivity", model, "--covariate", "x", "--error-sd", 0.3, 0.6, "--jobs", 1, "--out", tmp_path, *BUILTIN
    )
    with pytest.warns(me.InlaMeWarning, match="At error_sd 0.3: .* contradicted by the data"):
        wanted = me.Model.from_yaml(model).sensitivity("x", error_sd=[0.3, 0.6], engine="builtin").summary()
    assert status == 0 and "crosses zero" in out and (tmp_path / "sensitivity.png").exists()
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "sensitivity.csv"), wanted)
    assert cli("compare", model, "--curve", "x", "--out", tmp_path, *BUILTIN)[0] == 0
    assert set(pd.read_csv(tmp_path / "curves.csv")["model"]) == {"naive", "complete_case", "joint"}


def test_simulate_scores_models_on_tables_that_were_made_elsewhere(cli, tmp_path):
    true, error, noise = np.random.default_rng(1).standard_normal((3, 1200))
    runs = pd.DataFrame({"run": np.arange(1200) % 3, "y": true + noise / 2, "x": true + error})
    runs.to_csv(tmp_path / "runs.csv", index=False)
    (tmp_path / "naive.yaml").write_text("formula: y ~ x")
    (tmp_path / "joint.yaml").write_text("formula: y ~ x\ncovariates: {x: {errors: classical, error_sd: 1}}")
    arguments = (*sorted(tmp_path.glob("*.yaml")), "--data", tmp_path / "runs.csv", "--out", tmp_path / "out", *BUILTIN)
    assert cli("simulate", *arguments, "--by", "run")[0] == 2
    assert cli("simulate", *arguments, "--by", "run", "--truth", "beta[x]=1", "--jobs", 1)[0] == 0
    table = pd.read_csv(tmp_path / "out/performance.csv")
    assert table["bias"].tolist() == pytest.approx([0, -0.5], abs=0.15) and table["runs"].tolist() == [3, 3]


def test_init_finds_gaps_replicates_limits_and_skew(cli, tmp_path):
    rng = np.random.default_rng(2)
    true, first, second, lead, dose, other = rng.standard_normal((6, 200))
    columns = {
        "ill": rng.choice(["yes", "no"], 200),
        "sbp_1": 120 + 10 * true + 4 * first,
        "sbp_2": 120 + 10 * true + 4 * second,
        "lead: #1": np.where(lead < -1, "<0.37", np.exp(lead).round(3).astype(str)),
        "dose1": dose,
        "dose2": dose + first / 3,
        "lab1": np.where(np.arange(200) < 9, np.nan, other),
        "lab2": rng.standard_normal(200),
    }
    pd.DataFrame(columns).to_csv(tmp_path / "table.csv", index=False)
    out, formula = tmp_path / "models/model.yaml", "ill ~ sbp + `lead: #1` + dose1 + lab1"
    status, text, _ = cli("init", tmp_path / "table.csv", "--formula", formula, "--out", out)
    assert status == 0 and text == out.read_text()
    assert yaml.safe_load(text) == {
        "data": "../table.csv",
        "formula": formula,
        "family": "binomial",
        "covariates": {
            "sbp": {"observed": ["sbp_1", "sbp_2"], "errors": ["classical"]},
            "lead: #1": {"scale": "log"},
            "lab1": None,
        },
    }
    assert "#   observed: [dose1, dose2]" in text and "lab2" not in text and "below a detection limit" in text
    assert "already there" in cli("init", tmp_path / "table.csv", "--formula", formula, "--out", out)[2]


def test_what_init_writes_can_be_fitted_and_a_wrong_name_is_explained(cli, tmp_path):
    arguments = ("init", FEATURES / "study.csv", "--out", tmp_path / "model.yaml", "--formula")
    assert "Did you mean 'group'" in cli(*arguments, "y ~ grop")[2]
    assert cli(*arguments, "surv(days, died) ~ w + z")[::2] == (0, "")
    assert "tau_classical[w]" in set(me.Model.from_yaml(tmp_path / "model.yaml").priors()["parameter"])
