"""The checks of assumptions: each breach is caught, its remedy is accepted, and clean data stay quiet."""

import pickle

import numpy as np
import pandas as pd
import pytest

import inla_me as me
from breaches import BREACHED, CLEAN, MENDED, gaps, study
from inla_me.checks import COLUMNS, breaches, checks_frame
from support import fit_quietly

SLOW = ("subjects", "variance given for an SD", "SD above the unexplained spread", *list(MENDED)[2:])


def by_speed(names):
    return [pytest.param(name, marks=[pytest.mark.thorough] * (name in SLOW)) for name in names]


def result_of(model, engine="builtin"):
    return fit_quietly(model, engine, draws=500, seed=1)._result


@pytest.mark.parametrize("name", by_speed(BREACHED))
def test_a_breach_is_caught_and_its_remedy_given(name):
    check, remedy, make = BREACHED[name]
    result = result_of(make(np.random.default_rng(0)))
    failed = checks_frame(result).query(f"breached and check == {check!r}")
    assert set(failed["variable"]) == {"x"}
    assert any(remedy in message and message in breaches(result) for message in failed["message"])


@pytest.mark.parametrize("name", by_speed(CLEAN | MENDED))
def test_a_right_model_is_quiet(name):
    table = checks_frame(result_of((CLEAN | MENDED)[name](np.random.default_rng(0))))
    run = table[~table["measure"].str.startswith("skipped: ")]
    assert list(table.columns) == COLUMNS and len(run) and run[["size", "p_value"]].notna().all().all()
    assert not table["breached"].any() and not table["message"].any()


def test_a_clear_but_small_departure_is_shown_and_not_warned_of():
    model = study(np.random.default_rng(0), 5000, edit=lambda data: {"w2": data.w2 + 0.12})
    found = checks_frame(result_of(model)).query("measure.str.startswith('mean')").iloc[0]
    assert found["p_value"] < 1e-6 and found["size"] == pytest.approx(0.1, abs=0.03) and not found["breached"]


def test_many_rows_are_sampled_and_still_show_a_breach():
    model = study(np.random.default_rng(0), 30_000, "poisson", effect=lambda x: 0.3 * x - 0.3 * x**2)
    assert list(checks_frame(result_of(model)).query("breached")["check"]) == ["curvature"]


def test_a_departure_is_measured_as_if_the_true_values_were_known():
    def skewed(z):
        return np.random.default_rng(1).gamma(4, 0.5, len(z))

    for model in (
        study(np.random.default_rng(0), 5000, shape=skewed, error=0.8),
        gaps(np.random.default_rng(0), 5000, shape=skewed, scale="linear"),
    ):
        table = checks_frame(result_of(model))
        assert table.query("measure.str.startswith('skewness')")["size"].item() == pytest.approx(1, abs=0.25)


def test_many_variables_share_one_warning():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1000, 4)), columns=list("abcd"))
    (message,) = breaches(result_of(me.Model("y ~ a + b + c + d", data.assign(y=rng.normal((data**2).sum(axis=1))))))
    assert all(repr(name) in message for name in "abcd")


def test_a_stored_fit_gives_the_same_checks():
    fit = fit_quietly(study(np.random.default_rng(0), 200, "cox"), draws=500)
    pd.testing.assert_frame_equal(checks_frame(pickle.loads(pickle.dumps(fit))._result), checks_frame(fit._result))


@pytest.mark.rinla
@pytest.mark.thorough
def test_a_breach_is_caught_on_rinla():
    result = result_of(BREACHED["curved, Gaussian"][2](np.random.default_rng(0)), "rinla")
    assert list(checks_frame(result).query("breached")["check"]) == ["curvature"]


def test_a_fit_warns_and_a_sweep_warns_once():
    model = BREACHED["second reading lower"][2](np.random.default_rng(0))
    with pytest.warns(me.InlaMeWarning, match="'w2' are lower than those in 'w1'"):
        fit = model.fit("builtin")
    assert list(fit.warnings) == list(fit.checks().query("breached")["message"])
    with pytest.warns(me.InlaMeWarning) as said:
        model.sensitivity(error_sd=[0.3, 0.6], engine="builtin", jobs=1)
    openings = [str(each.message).partition(" of 'x'")[0] for each in said]
    assert openings == ["At error_sd 0.3: The known error SD", "At error_sd 0.3, 0.6: The readings"]
