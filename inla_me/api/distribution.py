"""The distribution of true values in the population."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from inla_me.analyses.distribution import Question, estimate
from inla_me.analyses.no_outcome import DRAWS_FOR_A_DISTRIBUTION, fit_true_values, without_outcome
from inla_me.api.fit import warn_of
from inla_me.fitting import Options, chosen_seed
from inla_me.output.methods import distribution_methods
from inla_me.results import summary
from inla_me.results.describe import as_text
from inla_me.results.result import Result
from inla_me.spec.schema import Covariate, ModelSpec, validate

if TYPE_CHECKING:
    from plotnine import ggplot


class Distribution:
    """What `distribution` and `Fit.distribution` return. Print it for the table.

    Attributes:
        warnings: What needs a second look before the numbers are used.
        notes: How the data and the model were taken.
    """

    def __init__(self, result: Result, question: Question) -> None:
        found = estimate(result, question)
        self._title, self._by, self._level = question.quantity.label, question.by, question.level
        self._table, self._curve = found.table, found.curve
        self._parameters = summary.tabulate(result.posterior.marginals, self._level)
        self._methods = distribution_methods(result, self._title, self._level)
        self.warnings, self.notes = (*result.warnings, *found.warnings), (*result.notes, *found.notes)
        self._footnotes = found.notes

    def summary(self) -> pd.DataFrame:
        """The statistics of each `group`'s `mean`, each `percentile` and each `share`, as the column `statistic` says.

        `at` is the percentile, the cut-off or the category. `one_reading` is the same figure from the first reading
        alone, among the rows that have it.
        """
        return self._table.copy()

    def parameters(self) -> pd.DataFrame:
        """The fitted model's, as in `Fit.summary`."""
        return self._parameters.copy()

    def methods(self) -> str:
        """A methods paragraph for a paper."""
        return self._methods

    def plot(self) -> "ggplot":
        """The share of the population under each value, or in each category, beside that by one reading."""
        from inla_me.plots.distribution import categories, cumulative

        if self._curve.empty:
            return categories(self._table, self._title, self._level)
        return cumulative(self._curve, self._title, self._level)

    def __repr__(self) -> str:
        shown = self._table[["group", "statistic", "at", "median", "lower", "upper"]]
        at = [each if isinstance(each, str) else f"{each:g}".replace("nan", "") for each in shown["at"]]
        shown = shown.assign(at=at, one_reading=self._table["one_reading"])
        shown = shown.drop(columns="group") if self._by is None else shown.rename(columns={"group": self._by})
        title = f"True values of {self._title} in the population, with {100 * self._level:g}% intervals"
        return "\n".join([title, as_text(shown), *self._footnotes])


def distribution(
    covariate: str,
    data: Any,
    *,
    covariates: Mapping[str, Covariate | Mapping[str, Any]],
    by: str | None = None,
    percentiles: Iterable[float] | None = None,
    cutoffs: Iterable[float] | float | None = None,
    level: float = 0.95,
    seed: int | None = 1,
    draws: int = DRAWS_FOR_A_DISTRIBUTION,
    formula: str = "~ 1",
    **keys: Any,
) -> Distribution:
    """The distribution of true values in the population, from a model that has no outcome, on the built-in engine.

    Args:
        covariate: As in `Fit.distribution`.
        data: As in `Model`.
        covariates: As in `Model`.
        by: A column of groups. It joins the predictors of the true values.
        percentiles: As in `Fit.distribution`.
        cutoffs: As in `Fit.distribution`.
        level: The probability inside each interval.
        seed: As in `Model.fit`.
        draws: As in `Model.fit`.
        formula: Predictors of the true values, such as `~ age + sex`.
        **keys: Any other key of a model file that needs no outcome, such as `survey` or `priors`.
    """
    problem = without_outcome(validate(ModelSpec, {"formula": formula, "covariates": covariates, **keys}), data, by=by)
    question = Question(problem, covariate, by, percentiles, cutoffs, level)
    found = Distribution(fit_true_values(problem, Options("builtin", chosen_seed(seed), draws=draws)), question)
    warn_of(found.warnings)
    return found


Distribution.__module__ = "inla_me"
