"""The default priors are those that docs/models.md states, worked out here from ordinary regressions."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import special

import inla_me as me
from support import design_of, replicated


def priors_of(model):
    return {parameter.name: parameter.prior for parameter in design_of(model).parameters}


@pytest.mark.parametrize(("outcome", "family"), [("y", "gaussian"), ("sick", "binomial")])
def test_a_slope_is_wide_against_what_the_other_columns_leave_of_its_own(outcome, family, small):
    priors = priors_of(me.Model(f"{outcome} ~ z + t", small, family=family))
    mean = small[outcome].mean()
    centre, width = (mean, 5 * small.y.std()) if family == "gaussian" else (special.logit(mean), 2.5)
    assert priors["beta[z]"].mean == 0
    assert priors["beta[z]"].sd == pytest.approx(width / smf.ols("z ~ t", small).fit().resid.std(), rel=0.02)
    assert priors["beta[Intercept]"].mean == pytest.approx(centre, rel=0.05)
    alone = priors_of(me.Model(f"{outcome} ~ 1", small, family=family))
    assert alone["beta[Intercept]"].sd == pytest.approx(4 * width, rel=0.02)


def test_a_precision_is_centred_on_a_rough_estimate(small):
    priors = priors_of(me.Model("y ~ z + (1 | g)", small)) | {"x": priors_of(replicated(small))["tau_classical[x]"]}
    residual = smf.ols("y ~ z", small).fit().scale
    variances = {"tau_outcome": residual, "tau_group[g]": residual / 4, "x": np.mean((small.w1 - small.w2) ** 2) / 2}
    for name, variance in variances.items():
        assert np.exp(-priors[name].meanlog) == pytest.approx(variance, rel=0.06), name
        assert priors[name].sdlog == 2
