"""Simulated studies of everything that R-INLA fits only after it has been rewritten, from friendly to harsh."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

import inla_me as me

ROWS = {"small": 100, "large": 600}
SLOPES = {"weak": 0.3, "strong": 1.3}


@dataclass(frozen=True)
class Case:
    lowering: str
    size: str = "small"
    parts: str = "few"  # categories, groups, strata, causes, controls; or values past a limit, noise, extra zeros
    effect: str = "weak"
    seed: int = 0

    def __str__(self):
        return f"{self.lowering}, {self.size}, {self.parts}, {self.effect}"


class _Study:
    """Each method is a lowering: it adds an outcome, and returns the formula."""

    def __init__(self, case):
        self.rng = rng = np.random.default_rng([case.seed, *str(case).encode()])
        self.rows, self.has_many, self.slope = ROWS[case.size], case.parts == "many", SLOPES[case.effect]
        z = rng.standard_normal(self.rows)
        self.x = rng.normal(0.4 * z)
        first, second = rng.normal(self.x, 0.6, (2, self.rows))
        self.data, self.eta = pd.DataFrame({"z": z, "w1": first, "w2": second}), self.slope * self.x - 0.4 * z
        self.covariate = {"observed": ["w1", "w2"], "errors": "classical", "imputation": "z", "scale": "linear"}
        self.keys = {"covariates": {"x": self.covariate}}

    def either(self, few, many):
        return many if self.has_many else few

    def groups(self, count):
        self.data["g"] = np.arange(self.rows) % count
        return self.data.g.to_numpy()

    def ordinal(self):
        count = self.either(4, 11)
        shares = np.cumsum(self.rng.dirichlet(np.full(count, 3)))[:-1]
        latent = self.rng.logistic(self.eta)
        self.data["y"] = np.searchsorted(np.quantile(latent, shares), latent)
        self.keys["family"] = "ordinal"
        return "y ~ x + z"

    def ordinal_without_error(self):
        self.data["x"], self.keys["covariates"] = self.x, None
        return self.ordinal()

    def exact_limit(self):
        self.data["w1"], self.data["y"] = self.x, self.rng.normal(self.eta)
        self.covariate |= {"observed": "w1", "errors": [], "lower_limit": np.quantile(self.x, self.either(0.15, 0.6))}
        return "y ~ x + z"

    def noisy_limit(self):
        self.data["y"] = self.rng.normal(self.eta)
        self.covariate["lower_limit"] = np.quantile(self.data.w1, self.either(0.15, 0.6))
        return "y ~ x + z"

    def outcome_limit(self):
        y = self.rng.normal(self.eta)
        limit = np.quantile(y, self.either(0.15, 0.6))
        self.data["y"] = [f"<{limit:.4f}" if value < limit else f"{value:.4f}" for value in y]
        return "y ~ x + z"

    def _with_slopes(self):
        groups = self.groups(self.either(6, self.rows // 5))
        intercepts, slopes = self.rng.normal(0, [[0.5], [0.4 * self.slope]], (2, self.rows))
        return self.eta + intercepts[groups] + slopes[groups] * self.x

    def random_slopes(self):
        self.data["y"] = self.rng.normal(self._with_slopes(), 0.7)
        return "y ~ x + z + (1 + x || g)"

    def random_slopes_without_error(self):
        self.data["y"], self.keys["family"] = self.rng.poisson(np.exp(1.5 + self._with_slopes() / 2)), "poisson"
        self.data["x"], self.keys["covariates"] = self.x, None
        return "y ~ x + z + (1 + x | g)"

    def matched_sets(self):
        utility = pd.Series(self.rng.gumbel(self.eta))
        is_case = utility == utility.groupby(self.groups(self.rows // self.either(2, 5))).transform("max")
        self.data["y"], self.keys["family"] = is_case.astype(int), "binomial"
        return "y ~ x + z + strata(g)"

    def _follow_up(self, rates):
        times = (self.rng.exponential(size=np.shape(rates)) / rates) ** (1 / 1.3)
        first = times.min(axis=0)
        self.data["t"], self.data["status"] = np.minimum(first, 2), (1 + times.argmin(axis=0)) * (first < 2)

    def _stratified(self, count):
        self._follow_up([np.exp(self.eta + self.groups(count) / count - 0.5)])
        return "surv(t, status) ~ x + z + strata(g)"

    def cox_strata(self):
        self.keys |= {"family": "cox", "intervals": 3}
        return self._stratified(self.either(2, 10))

    def weibull_strata(self):
        self.keys["family"] = "weibull"
        return self._stratified(self.either(2, 5))

    def competing_risks(self):
        count = self.either(2, 4)
        self._follow_up([np.exp(self.eta / (-2) ** cause) / count for cause in range(count)])
        self.keys |= {"family": "cox", "intervals": 3}
        return "surv(t, factor(status)) ~ x + z"

    def outcome_error(self):
        self.data["sd"] = self.rng.uniform(0.5, 1.5, self.rows) * self.either(0.4, 1.5)
        self.data["y"], self.keys["outcome_sd"] = self.rng.normal(self.eta, np.hypot(0.7, self.data.sd)), "sd"
        return "y ~ x + z"

    def _with_extra_zeros(self, means, family):
        is_kept = self.rng.random(self.rows) > self.either(0.1, 0.5)
        self.data["y"], self.keys["family"] = self.rng.poisson(means) * is_kept, family
        return "y ~ x + z"

    def zero_inflated_poisson(self):
        return self._with_extra_zeros(np.exp(0.7 + self.eta), "zero_inflated_poisson")

    def zero_inflated_negative_binomial(self):
        return self._with_extra_zeros(self.rng.gamma(3, np.exp(1 + self.eta) / 3), "zero_inflated_negative_binomial")


LOWERINGS = [
    *("ordinal_without_error", "ordinal", "exact_limit", "noisy_limit", "outcome_limit", "random_slopes"),
    *(
        "random_slopes_without_error",
        "matched_sets",
        "cox_strata",
        "weibull_strata",
        "competing_risks",
        "outcome_error",
    ),
    *("zero_inflated_poisson", "zero_inflated_negative_binomial"),
]


def cases(lowerings=LOWERINGS, seed=0):
    return [Case(*each, seed) for each in product(lowerings, ROWS, ("few", "many"), SLOPES)]


def model_of(case):
    study = _Study(case)
    formula = getattr(study, case.lowering)()
    return me.Model(formula, study.data, **study.keys)
