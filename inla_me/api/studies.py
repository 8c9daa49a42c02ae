"""What comes of several fits: a comparison, a sweep, a simulation study."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from inla_me.analyses import sensitivity, simulation
from inla_me.analyses.compare import comparison_table
from inla_me.api.fit import Fit
from inla_me.errors import InputError, suggest
from inla_me.results.describe import as_text

if TYPE_CHECKING:
    from plotnine import ggplot


class _Tabular:
    def summary(self) -> pd.DataFrame:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().to_html(index=False, float_format="{:.4g}".format))


class Comparison(_Tabular):
    """Named fits side by side. In the plot, a dotted line marks the `reference` fit's means."""

    def __init__(self, fits: Mapping[str, Fit], *, reference: str | None = None) -> None:
        if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
            raise InputError("Give fits by name, such as {'naive': first, 'joint': second}.")
        if reference is not None and reference not in fits:
            raise InputError(f"There is no fit named {reference!r}. {suggest(reference, fits)}")
        self.fits, self.reference = dict(fits), reference

    def summary(self, level: float = 0.95, *, sds: bool = False, ratios: bool = False) -> pd.DataFrame:
        """The fits' summaries, with the columns `model` and `rows`."""
        return comparison_table({name: fit._result for name, fit in self.fits.items()}, level, sds=sds, ratios=ratios)

    def plot(self, parameters: Iterable[str] | None = None, *, level: float = 0.95) -> "ggplot":
        """A forest plot; by default, of the outcome model's slopes."""
        from inla_me.plots.estimates import comparison

        return comparison(self.summary(level), parameters, level, self.reference)


@dataclass(repr=False, eq=False)
class Sensitivity(_Tabular):
    """What `Model.sensitivity` returns."""

    _table: pd.DataFrame
    covariate: str
    assumption: str
    level: float
    warnings: tuple[str, ...]

    def summary(self) -> pd.DataFrame:
        """A summary for each assumed `value`."""
        return self._table.copy()

    def crossings(self) -> pd.DataFrame:
        """The values at which the lower or the upper `end` of a slope's interval crosses zero."""
        return sensitivity.crossings(self._table)

    def plot(self, parameters: Iterable[str] | None = None) -> "ggplot":
        from inla_me.plots.estimates import sweep

        title = sensitivity.TITLES[self.assumption].format(self.covariate)
        return sweep(self._table, self.crossings(), parameters, self.level, title)

    def __repr__(self) -> str:
        crossings = self.crossings()
        lines = [
            f"The {end} end for {name} crosses zero at {value:.4g}."
            for name, end, value in crossings.itertuples(index=False)
        ]
        return "\n".join([super().__repr__(), *(lines or ["No slope's interval crosses zero in this range."])])


@dataclass(repr=False, eq=False)
class Simulation(_Tabular):
    """What `simulate` returns: every run's `estimates`, and its `problems` (failures and warnings)."""

    estimates: pd.DataFrame
    problems: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """Bias, RMSE and coverage, by model and parameter."""
        return simulation.performance(self.estimates)

    def plot(self, parameters: Iterable[str] | None = None) -> "ggplot":
        from inla_me.plots.estimates import simulation as draw

        return draw(self.estimates, parameters)


Comparison.__module__ = Sensitivity.__module__ = Simulation.__module__ = "inla_me"
