"""What earlier releases stored opens with the numbers that they gave, whatever the defaults have become."""

import gzip
import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest

import inla_me as me
from inla_me.api.model import model_of
from inla_me.output.record import is_intact, read_record
from inla_me.results.prior_checks import priors_frame
from support import DATA, fit_quietly, row

STORED = DATA / "stored"
FORMAT_1 = ["confounded", "clustered", "subjects", "berkson", "cox"]


def stored(version, name):
    """A pickled model and fit, with what the release that made them computed from the fit."""
    return pickle.loads(gzip.decompress((STORED / f"defaults-format-{version}.pickle.gz").read_bytes()))[name]


@pytest.fixture
def table():
    return pd.read_csv(STORED / "defaults.csv")


def assert_same_up_to_sampling(now, then):
    """These are drawn afresh given the stored parameters."""
    assert len(now) == len(then)
    sd = then["sd"].to_numpy() + 1e-9
    assert np.abs((now["mean"].to_numpy() - then["mean"].to_numpy()) / sd).max() < 0.3
    np.testing.assert_allclose(now["sd"].to_numpy() + 1e-9, sd, rtol=0.2)


@pytest.mark.parametrize(("version", "name"), [*((1, name) for name in FORMAT_1), (2, "cox"), (2, "clustered")])
def test_a_fit_opens_with_the_same_numbers(version, name, table):
    then = stored(version, name)
    opened = pickle.loads(then["fit"])
    for fit in (opened, pickle.loads(pickle.dumps(opened))):
        pd.testing.assert_frame_equal(fit.summary()[then["summary"].columns], then["summary"])
        # Format 1 left a Berkson covariate's readings out of this figure, which was wrong. Chains store none.
        if name != "berkson" and np.isfinite(then["log_marginal_likelihood"]):
            assert fit.log_marginal_likelihood == pytest.approx(then["log_marginal_likelihood"])
    assert_same_up_to_sampling(fit.true_values(), then["true_values"])
    new = table.head(10).drop(columns=["y", "time", "died", "entry"])
    assert_same_up_to_sampling(fit.predict(new, scale="link"), then["predictions"])
    if "survival" in then:
        curve = fit.survival(pd.DataFrame({"x": [0.0], "z": [0.0]}), times=[0.5, 1.5])
        np.testing.assert_allclose(curve["mean"], then["survival"]["mean"], rtol=0.002)


@pytest.mark.parametrize("name", FORMAT_1)
def test_a_model_keeps_its_parameters_and_priors(name):
    then = stored(1, name)
    now = pickle.loads(then["model"]).priors()
    now, before = (each.set_index("parameter")["prior"].sort_index() for each in (now, then["priors"]))
    assert list(now.index) == list(before.index)
    # Format 1 scaled default priors by data in which a row with an unknown category stood once for each category.
    assert name == "clustered" or list(now) == list(before.str.replace("=-0,", "=0,"))


@pytest.mark.filterwarnings("ignore::inla_me.InlaMeWarning")  # its outcome repeats within subjects
def test_an_old_model_is_fitted_and_compared_as_it_was():
    then = stored(1, "subjects")
    joint = pickle.loads(then["model"]).compare("builtin").fits["joint"]
    assert_same_up_to_sampling(joint.summary(), then["summary"])


def test_an_old_default_that_biases_is_a_warning_when_it_is_fitted_again():
    state = pickle.loads(stored(1, "confounded")["model"]).__getstate__()
    keys = {
        "formula": "y ~ x + (1 | g)",
        "covariates": {"x": {"observed": "w1", "errors": "classical", "error_sd": 0.6}},
    }
    model = me.Model.__new__(me.Model)
    model.__setstate__(state | {"format_version": 1, "model": keys, "frame": pd.concat([state["frame"]] * 4)})
    with pytest.warns(me.InlaMeWarning) as caught:
        model.fit("builtin", draws=500)
    assert "`imputation: (1 | g)`" in str(caught[0].message)


def test_a_pickle_keeps_what_the_defaults_chose_and_said(table):
    model = me.Model("surv(entry, time, died) ~ v + z", table, family="cox", impute_missing=True)
    state = model.__getstate__()
    assert state["model"]["covariates"] == {"v": {"type": "continuous", "scale": "linear", "imputation": "z + entry"}}
    assert state["model"]["breaks"] and "impute_missing" not in state["model"]
    first, again = (fit_quietly(each, draws=500) for each in (model, pickle.loads(pickle.dumps(model))))
    pd.testing.assert_frame_equal(first.summary(), again.summary())
    assert "Missing values are imputed" in again.notes[0]


def test_a_batch_of_format_2_holds_the_model_that_gives_its_numbers(table):
    folder = STORED / "batch-format-2/cox"
    record = read_record(folder)
    assert is_intact(folder, record)
    again = fit_quietly(me.Model(data=table, **record["fitted_model"]), draws=500)
    assert_same_up_to_sampling(again.summary(), pd.read_csv(folder / "summary.csv"))


def test_an_old_batch_keeps_its_numbers_and_says_where_the_defaults_have_changed(tmp_path):
    folder = shutil.copytree(STORED / "defaults-batch-format-1", tmp_path / "batch")
    shutil.copy(STORED / "defaults.csv", tmp_path)
    before = {path: path.read_bytes() for path in folder.glob("out/*/summary.csv")}
    # A new version refits everything, which would hide the rule that is tested here.
    for path in folder.glob("out/*/record.json"):
        record = json.loads(path.read_text())
        path.write_text(json.dumps(record | {"versions": {"inla-me": me.__version__}}))
    models, options = sorted(folder.glob("*.yaml")), {"engine": "builtin", "jobs": 1, "progress": False}
    with pytest.warns(me.InlaMeWarning, match="2 of 3 fits have warnings"):
        status = me.fit_batch(models, folder / "out", **options).set_index("fit")
    assert status["reused"].all() and before == {path: path.read_bytes() for path in before}
    assert list(status.index[status["message"].str.contains("earlier defaults")]) == ["berkson", "cox"]
    shutil.rmtree(folder / "out/cox")
    me.fit_batch([folder / "cox.yaml"], folder / "out", **options)
    record = json.loads((folder / "out/cox/record.json").read_text())
    assert "imputation" not in record["model"]["covariates"]["x"]
    assert record["fitted_model"]["covariates"]["x"]["imputation"] == "z + entry"


def stored_cells(version):
    """Fits of tables whose cells are read otherwise today, with 150 draws each, and what their release made of them."""
    return pickle.loads(gzip.decompress((STORED / f"cells-format-{version}.pickle.gz").read_bytes()))


CELLS = [(version, name) for version in (2, 3) for name in stored_cells(version)]


@pytest.mark.parametrize(("version", "name"), CELLS)
def test_a_fit_keeps_its_levels_its_gaps_its_dates_and_its_event(version, name, tmp_path):
    then = stored_cells(version)[name]
    (tmp_path / "then.inlame").write_bytes(then["saved"])
    me.Fit.load(tmp_path / "then.inlame").save(tmp_path / "again.inlame")
    for fit in (pickle.loads(then["fit"]), me.Fit.load(tmp_path / "again.inlame")):
        design = fit._result.design
        pd.testing.assert_frame_equal(fit.summary()[list(then["summary"])], pd.DataFrame(then["summary"]))
        # Default priors follow each column's spread.
        assert priors_frame(design)[list(then["priors"])].to_dict("list") == then["priors"]
        assert then["counts"].items() <= design.counts.items()
        np.testing.assert_allclose(design.outcome.response.value, then["response"])
    assert_same_up_to_sampling(fit.predict(scale="link"), pd.DataFrame(then["predictions"]))


def test_an_old_event_holds_for_the_models_that_are_derived_from_it():
    model = model_of(pickle.loads(stored_cells(2)["event"]["fit"])._result.problem)
    for fit in model.compare("builtin").fits.values():
        assert row(fit.summary(), "beta[x]")["mean"] < 0


def test_new_rows_are_read_as_an_old_fit_read_its_own():
    fit = pickle.loads(stored_cells(2)["text"]["fit"])
    new = pd.DataFrame({"g": ["DCe", "dce"], "h": "1+", "born": "01-Jan-55", "seen": "30-Jun-19"})
    table = fit._result.problem.read_new(new)
    assert table.factor("g").levels == ("DCe",) and table.days("born")[0][0] > table.days("seen")[0][0]


@pytest.mark.parametrize(("version", "changed"), [(2, ["event", "levels"]), (3, [])])
def test_a_batch_whose_cells_were_read_otherwise_is_kept_and_says_so(version, changed, tmp_path):
    folder = shutil.copytree(STORED / f"cells-batch-format-{version}", tmp_path / "batch")
    for path in folder.glob("out/*/record.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"versions": {"inla-me": me.__version__}}))
    with pytest.warns(me.InlaMeWarning):
        status = me.fit_batch(sorted(folder.glob("*.yaml")), folder / "out", engine="builtin", jobs=1, progress=False)
    assert status["reused"].all() and list(status["fit"][status["message"].str.contains("earlier defaults")]) == changed
