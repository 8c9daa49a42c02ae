"""Likelihoods that only R-INLA knows, on outcomes in any units."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import inla_me as me
from support import fit_quietly, replicated

pytestmark = pytest.mark.rinla

ROWS, INTERCEPT, SLOPE = 250, 0.5, 0.6


def unit_variance(distribution, rng):
    return (distribution.rvs(ROWS, random_state=rng) - distribution.mean()) / distribution.std()


def tweedie(rng, mean, power=1.4, dispersion=0.8):
    jumps = rng.poisson(mean ** (2 - power) / (dispersion * (2 - power)))
    return rng.gamma(jumps * (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1))


MODAL_SHAPE = (np.sqrt(5 * 9) + 5) / 2  # at a precision of 5
# How to draw an outcome; what its unit does to the intercept (None: it multiplies every coefficient); and the
# true dispersion, with the power of the unit that it has.
LIKELIHOODS = {
    "t": (lambda rng, eta: eta + unit_variance(stats.t(6), rng) / 2, None, 4, -2),
    "sn": (lambda rng, eta: eta + unit_variance(stats.skewnorm(1), rng) / 2, None, 4, -2),
    "exppower": (lambda rng, eta: eta + rng.normal(size=ROWS) / 2, None, 4, -2),
    "logistic": (lambda rng, eta: eta + unit_variance(stats.logistic(), rng) / 2, None, 2, -1),
    "lognormal": (lambda rng, eta: rng.lognormal(eta, 0.5), 1, 4, 0),
    "gamma": (lambda rng, eta: rng.gamma(5, np.exp(eta) / 5), 1, 5, 0),
    "mgamma": (lambda rng, eta: rng.gamma(1 + MODAL_SHAPE, np.exp(eta) / MODAL_SHAPE), 1, 5, 0),
    "exponential": (lambda rng, eta: rng.exponential(np.exp(-eta)), -1, None, 0),
    "gompertz": (lambda rng, eta: np.log1p(3 * rng.exponential(np.exp(-eta))) / 3, -1, 3, -1),
    "loglogistic": (lambda rng, eta: np.exp(rng.logistic(eta) / 2.5), 2.5, 2.5, 0),
    "tweedie": (lambda rng, eta: tweedie(rng, np.exp(eta)), 1, 0.8, 0.6),
    **{
        name: (lambda rng, eta: np.exp(eta / 2) * unit_variance(stats.t(12), rng), 2, None, 0)
        for name in ("stochvol", "stochvolt", "stochvolsn", "stochvolnig")
    },
}
FAMILIES = [
    *(name for name in LIKELIHOODS if name != "gamma"),
    *(f"{name}surv" for name in ("lognormal", "gamma", "mgamma", "exponential", "gompertz", "loglogistic")),
]


def simulated(draw):
    rng = np.random.default_rng(11)
    x, first, second = rng.standard_normal((3, ROWS))
    return pd.DataFrame({"y": draw(rng, INTERCEPT + SLOPE * x), "w1": x + 0.3 * first, "w2": x + 0.3 * second})


def fit_in(unit, family, **options):
    data = simulated(LIKELIHOODS[family.removesuffix("surv")][0])
    if family.endswith("surv"):
        end = data.y.quantile(0.8)
        model = replicated(
            data.assign(y=unit * data.y.clip(upper=end), died=data.y < end), "surv(y, died) ~ x", family=family
        )
    else:
        model = replicated(data.assign(y=unit * data.y), "y ~ x", family=family)
    return model.fit("rinla", **options)


def own(fit):
    return fit.summary().set_index("parameter").filter(regex=r"^(?!beta\[|alpha\[|tau_)", axis=0)


@pytest.mark.parametrize("family", [n if n == "t" else pytest.param(n, marks=pytest.mark.thorough) for n in FAMILIES])
@pytest.mark.filterwarnings("ignore:The data say little about")
def test_the_truth_is_found_in_any_units(family):
    _, log_power, dispersion, power = LIKELIHOODS[family.removesuffix("surv")]
    slopes = []
    for unit in (1e-4, 1e6):
        fit = fit_in(unit, family, crosscheck=False)
        table = fit.summary().set_index("parameter")[["mean", "sd"]] / (1 if log_power else unit)
        intercept, slope = table.loc["beta[Intercept]"], table.loc["beta[x]"]
        assert abs(intercept["mean"] - INTERCEPT - (log_power or 0) * np.log(unit)) < 3 * intercept["sd"]
        assert abs(slope["mean"] - SLOPE) < 3 * slope["sd"] < 0.5
        if dispersion:
            draws = np.log(fit.draws()[own(fit).index[int(family == "tweedie")]])
            assert abs(draws.mean() - np.log(dispersion * unit**power)) < 3 * draws.std() < 2
        slopes.append(slope)
    assert slopes[0]["mean"] == pytest.approx(slopes[1]["mean"], abs=0.05 * slope["sd"])
    assert slopes[0]["sd"] == pytest.approx(slopes[1]["sd"], rel=0.05)


def test_precise_proportions_are_not_pulled_to_a_constant_prior():
    data = simulated(lambda rng, eta: rng.beta(1000 * special.expit(eta), 1000 * special.expit(-eta)))
    x = np.random.default_rng(11).standard_normal(ROWS)
    (precision,) = own(fit_quietly(me.Model("y ~ x", data.assign(x=x).head(60), family="beta"), "rinla")).itertuples()
    assert precision.lower < 1000 < precision.upper
