"""What analyses say of their own uncertainty, against sums that can be done by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import inla_me as me
from inla_me.analyses.simulation import performance


def test_the_standard_error_of_waic_is_that_of_a_sum_of_deviances(study):
    fitted = smf.ols("y ~ z", study).fit()
    deviances = -2 * stats.norm.logpdf(fitted.resid, 0, fitted.scale**0.5)
    found = me.Model("y ~ z", study).fit("builtin", seed=1).waic()
    assert found["se"] == pytest.approx(np.sqrt(len(study)) * deviances.std(), rel=0.05)


def test_a_study_counts_the_intervals_that_just_miss_on_either_side():
    means = np.array([-0.01, 0.01, 1.5, 1.99, 2.01])
    runs = pd.DataFrame({"run": range(5), "mean": means, "sd": 0.5, "lower": means - 1, "upper": means + 1})
    (found,) = performance(runs.assign(model="m", parameter="beta[x]", truth=1.0)).to_dict("records")
    assert (found["coverage"], found["width"], found["runs"]) == pytest.approx((0.6, 2, 5))
    assert (found["bias"], found["bias_se"]) == pytest.approx((0.1, stats.sem(means)))
