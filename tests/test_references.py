"""Both engines against the true posteriors of the reference cases."""

import pandas as pd
import pytest

import inla_me as me
from accuracy import assert_close
from support import (
    CASES,
    DATA,
    NEWER_CASES,
    fit_quietly,
    reference_keys,
    reference_model,
    reference_table,
    reference_truth,
)

WELL_BEHAVED = [case for case in CASES if case != "noisy_logistic"]
RESCALED = ["cholesterol", "blood_pressure", "both_errors", "berkson_dose", "framingham", "counts", "raw_units"]


@pytest.mark.parametrize("case", CASES)
def test_builtin_matches_the_truth_for_five_seeds(case):
    model, limits = reference_model(case), (0.15, 0.15) if case == "noisy_logistic" else (0.1, 0.08)
    for seed in range(1, 6):
        assert_close(model.fit("builtin", seed=seed).summary(), reference_truth(case), *limits)


@pytest.mark.thorough
@pytest.mark.parametrize("case", [case for case in NEWER_CASES if (DATA / "reference" / case).exists()])
def test_builtin_matches_the_truth_of_the_newer_cases(case):
    summary, truth = reference_model(case).fit("builtin").summary(), reference_truth(case)
    # Of many_incomplete only the outcome model was recorded.
    assert_close(summary[summary["parameter"].isin(truth["parameter"])], truth, 0.1, 0.08)


@pytest.mark.rinla
@pytest.mark.parametrize("case", [case for case in WELL_BEHAVED if case != "two_covariates"])
def test_rinla_matches_the_truth_and_does_not_warn(case):
    fit = reference_model(case).fit("rinla")
    assert_close(fit.summary(), reference_truth(case), 0.3, 0.25)
    assert fit.crosscheck()["agrees"].all()


@pytest.mark.rinla
def test_the_crosscheck_measures_a_case_at_its_limit():
    """R-INLA's intervals are 24.5% too wide here, so Monte Carlo error decides whether the fit warns."""
    fit = fit_quietly(reference_model("two_covariates"), "rinla")
    assert_close(fit.summary(), reference_truth("two_covariates"), 0.3, 0.25)
    assert fit.crosscheck()["spread"].max() == pytest.approx(0.245, abs=0.025)


@pytest.mark.rinla
@pytest.mark.parametrize("crosscheck", [True, False])
def test_rinla_warns_where_its_approximation_is_poor(crosscheck):
    with pytest.warns(me.InlaMeWarning, match=r"beta\[x\]"):
        fit = reference_model("noisy_logistic").fit("rinla", crosscheck=crosscheck)
    assert any("disagrees" in text for text in fit.warnings) == crosscheck
    table = fit.crosscheck().set_index("parameter")
    assert not table.loc["beta[x]", "agrees"]
    assert list(table["rinla_mean"]) == list(fit.summary()["mean"])


def rescaled(case, factor):
    """The case with its covariate times `factor` and a Gaussian outcome over it; and each parameter's multiplier."""
    keys, data = reference_keys(case), pd.read_csv(reference_table(case))
    ((name, covariate),) = keys["covariates"].items()
    data[[*covariate.get("observed", [name]), *filter(None, [covariate.get("error_sd")])]] *= factor
    outcome = 1 / factor if keys["family"] == "gaussian" else 1
    if outcome != 1:
        data[keys["formula"].split()[0]] *= outcome
    by_kind = {"beta": outcome, "alpha": factor, "tau_outcome": outcome**-2, "shape": 1}
    multipliers, priors = {}, {}
    for parameter in reference_model(case)._problem.design.parameters:
        multiplier = by_kind.get(parameter.kind, factor**-2) / (factor if parameter.name == f"beta[{name}]" else 1)
        prior = parameter.prior
        multipliers[parameter.name] = multiplier
        priors[parameter.name] = (
            me.Fixed(sd=prior.sd * factor) if parameter.is_fixed else prior.divided_by(1 / multiplier)
        )
    return me.Model(**{**keys, "data": data, "priors": priors}), multipliers


@pytest.mark.parametrize("engine", ["builtin", pytest.param("rinla", marks=[pytest.mark.rinla, pytest.mark.thorough])])
@pytest.mark.parametrize("factor", [1e-4, 1e4])
@pytest.mark.parametrize("case", RESCALED)
def test_units_do_not_matter(case, factor, engine):
    model, multipliers = rescaled(case, factor)
    fit = model.fit(engine) if engine == "builtin" else fit_quietly(model, engine, crosscheck=False)
    summary = fit.summary().set_index("parameter")
    summary = summary.div(pd.Series(multipliers), axis=0).dropna().rename_axis("parameter").reset_index()
    assert_close(summary, reference_truth(case), *((0.1, 0.08) if engine == "builtin" else (0.3, 0.25)))
