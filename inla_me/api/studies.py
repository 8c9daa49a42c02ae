"""What comes of several fits: a comparison, a sweep, a simulation study."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from inla_me.analyses import contrasts, sensitivity, simulation
from inla_me.analyses.assumptions import TITLES
from inla_me.analyses.compare import comparison_table
from inla_me.analyses.headline import headline
from inla_me.analyses.repeats import without_repeats
from inla_me.analyses.second import Second, second_of
from inla_me.analyses.variables import checked_labels
from inla_me.api.fit import FilePath, Fit, Format, Scale, delivered
from inla_me.errors import InputError, suggest
from inla_me.output import paper_table
from inla_me.output.formats import TextTable
from inla_me.output.prose import second_sentence
from inla_me.results.census import Census
from inla_me.results.describe import as_text
from inla_me.results.result import Result
from inla_me.results.wording import in_words

if TYPE_CHECKING:
    from plotnine import ggplot


_SECOND = "second_opinion"


class _Tabular:
    def summary(self) -> pd.DataFrame:
        raise NotImplementedError

    def _shown(self) -> pd.DataFrame:
        return self.summary()

    def __repr__(self) -> str:
        return as_text(self._shown())

    def _repr_html_(self) -> str:
        return str(self._shown().to_html(index=False, float_format="{:.4g}".format))


class Comparison(_Tabular):
    """Named fits side by side, as `Model.compare` returns them.

    Args:
        fits: The fits by name. They stay at hand as the attribute `fits`.
        reference: The name of the main fit, if any. Plots mark it, and it decides the steps and a curve's range.
        second_opinion: Show the main fit's second opinion too, in `table`, in `contrast` and in print.
    """

    _has_second = False  # as in a comparison that an earlier release pickled

    def __init__(self, fits: Mapping[str, Fit], *, reference: str | None = None, second_opinion: bool = False) -> None:
        if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
            raise InputError("Give fits by name, such as {'naive': first, 'joint': second}.")
        if reference is not None and reference not in fits:
            raise InputError(f"There is no fit named {reference!r}. {suggest(reference, fits)}")
        self.fits, self.reference, self._has_second = dict(fits), reference, second_opinion

    @property
    def _results(self) -> dict[str, Result]:
        return {name: fit._result for name, fit in self.fits.items()}

    @property
    def _guide(self) -> Result:
        return self._results[list(self.fits)[-1] if self.reference is None else self.reference]

    @property
    def _second(self) -> Second | None:
        return second_of(self._guide) if self._has_second else None

    def _distinct(self, table: pd.DataFrame) -> tuple[pd.DataFrame, str | None]:
        """The table less the fits that repeat another, and the reference's title in it."""
        titles = without_repeats(self._results, self.reference)
        table = table[table["model"].isin(titles)]
        return table.assign(model=table["model"].map(titles)), self.reference and titles[self.reference]

    def _require_one_measure(self, scale: str) -> None:
        if len(measures := {contrasts.measure(each, scale) for each in self._results.values()}) > 1:
            raise InputError(f"These fits measure effects differently: {in_words(sorted(measures))}. Show them apart.")

    def summary(self, level: float = 0.95, *, sds: bool = False, ratios: bool = False) -> pd.DataFrame:
        """The fits' summaries, with the columns `model` and `rows`. The arguments are those of `Fit.summary`."""
        return comparison_table(self._results, level, sds=sds, ratios=ratios)

    def table(
        self,
        format: Format = "frame",
        *,
        steps: Mapping[str, float] | None = None,
        labels: Mapping[str, str] | None = None,
        level: float = 0.95,
        path: FilePath | None = None,
    ) -> Any:
        """A table for a paper, with a column for each fit. The arguments are those of `Fit.table`."""

        def make() -> TextTable:
            self._require_one_measure("auto")
            main = headline(self._guide, steps, level)
            columns = {f"{name}:": main.effects_of(result) for name, result in self._results.items()}
            return paper_table.paper_table(
                main, columns, checked_labels(self._guide.problem, labels), second=self._second
            )

        return delivered(make, format, path, [path for each in self._results.values() for path in each.problem.inputs])

    def contrast(self, *, steps: Mapping[str, float] | None = None, level: float = 0.95) -> pd.DataFrame:
        """The numbers of `table`: the columns of `Fit.contrast`, with `model` and `rows`.

        The second opinion is the model `second_opinion`. The arguments are those of `Fit.table`.
        """
        main, second, tables = headline(self._guide, steps, level), self._second, []
        found = [(name, result, main.effects_of(result)) for name, result in self._results.items()]
        if second and second.result:
            found.append((_SECOND, self._guide, second.effects(main)))
        for name, result, effects in found:
            table = effects.assign(contrast=[words for _, words in main.names({})])
            table.insert(0, "model", name)
            tables.append(table.dropna(subset="median").assign(rows=Census(result.problem).rows))
        return pd.concat(tables, ignore_index=True)

    def _effects(self, level: float) -> pd.DataFrame | None:
        """If the fits have effects, and measure them alike."""
        try:
            self._require_one_measure("auto")
            effects = self.contrast(level=level)
        except InputError:
            return None
        return effects if set(self.fits) <= set(effects["model"]) else None

    def _shown(self) -> pd.DataFrame:
        return self.summary() if self._effects(0.95) is None else self.table()

    def __repr__(self) -> str:
        second = self._second
        return "\n\n".join([super().__repr__(), *([second_sentence(second)] if second else [])])

    def curve(
        self,
        covariate: str,
        *,
        reference: float | str | None = None,
        values: Iterable[float | str] | None = None,
        at: Mapping[str, float | str] | None = None,
        scale: Scale = "auto",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Each fit's curve at the same values, with the column `model`. The arguments are those of `Fit.curve`."""
        return contrasts.curves(self._results, self._guide, covariate, reference, values, at, scale, level)

    def plot(self, parameters: Iterable[str] | None = None, *, level: float = 0.95) -> "ggplot":
        """A forest plot, with dotted lines at the reference's estimates. A fit that repeats another shares its row.

        Args:
            parameters: Their names; by default it shows the effects of `table`.
            level: The probability inside each interval.
        """
        from inla_me.plots.estimates import comparison

        effects = self._effects(level) if parameters is None else None
        table, reference = self._distinct(self.summary(level) if effects is None else effects)
        return comparison(table, parameters, level, reference)

    def plot_curve(
        self,
        covariate: str,
        *,
        reference: float | str | None = None,
        values: Iterable[float | str] | None = None,
        at: Mapping[str, float | str] | None = None,
        scale: Scale = "auto",
        level: float = 0.95,
    ) -> "ggplot":
        """The fits' curves together, with the main fit's band. The arguments are those of `Fit.curve`."""
        from inla_me.plots.estimates import curve

        self._require_one_measure(scale)
        table = self.curve(covariate, reference=reference, values=values, at=at, scale=scale, level=level)
        table, main = self._distinct(table)
        return curve(table, level, is_ratio=contrasts.is_ratio(self._guide, scale), reference=main)


@dataclass(repr=False, eq=False)
class Sensitivity(_Tabular):
    """What `Model.sensitivity` returns.

    Attributes:
        covariate: The covariate that the assumption is about.
        assumption: `error_sd`, `berkson_sd`, `missingness`, `sensitivity`, `specificity` or `shift`.
        level: The probability inside each interval.
        warnings: Those of its fits, each with the value at which it arose.
    """

    _table: pd.DataFrame
    covariate: str
    assumption: str
    level: float
    warnings: tuple[str, ...]
    # A sweep that an earlier release pickled has none of these.
    _effects: pd.DataFrame | None = None
    _crossings: pd.DataFrame | None = None
    _subject: str = ""
    _given_title: str = ""

    @property
    def _title(self) -> str:
        return self._given_title or TITLES[self.assumption].format(self.covariate)

    @property
    def _has_effects(self) -> bool:
        return self._effects is not None and not self._effects.empty

    def _shown(self) -> pd.DataFrame:
        return self.table() if self._has_effects else self.summary()

    def summary(self) -> pd.DataFrame:
        """A summary for each assumed `value`, with the `engine` that fitted it."""
        return self._table.copy()

    def contrast(self) -> pd.DataFrame:
        """The effects of `Fit.table` at each assumed `value`, with the columns of `Fit.contrast`."""
        if self._effects is None:
            raise InputError("This sweep is from an earlier release, and holds only coefficients. Run it again.")
        return self._effects.drop(columns="parameter")

    def table(self, format: Format = "frame", *, path: FilePath | None = None) -> Any:
        """Those effects as a table for a paper. The arguments are those of `Fit.table`."""
        return delivered(
            lambda: paper_table.sweep_table(self.contrast(), self._title, self._subject, self.level), format, path, ()
        )

    def crossings(self) -> pd.DataFrame:
        """The values at which the lower or the upper `end` of an interval crosses no effect.

        `parameter` is a slope, or an effect of `table` that is more than one slope. Each crossing between two of the
        given values was pinned down by further fits.
        """
        if self._crossings is None:
            return sensitivity.crossings(sensitivity.slopes_in(self._table))
        return self._crossings.copy()

    def plot(self, parameters: Iterable[str] | None = None) -> "ggplot":
        """Each estimate and its interval along the assumed values.

        Args:
            parameters: Their names; by default it shows the effects of `table`.
        """
        from inla_me.plots.estimates import sweep

        if parameters is None and self._has_effects:
            return sweep(self.contrast(), self._crossings_of_effects(), None, self.level, self._title)
        return sweep(self._table, self.crossings(), parameters, self.level, self._title)

    def _crossings_of_effects(self) -> pd.DataFrame:
        assert self._effects is not None
        effects = self._effects[["parameter", "covariate", "contrast"]].drop_duplicates()
        found = effects.merge(self.crossings(), on="parameter")
        return found.assign(parameter=found["covariate"] + ", " + found["contrast"])[["parameter", "end", "value"]]

    def __repr__(self) -> str:
        crossings = self._crossings_of_effects() if self._has_effects else self.crossings()
        null = "1" if self._has_effects and sensitivity.are_ratios(self.contrast()) else "zero"
        lines = [
            f"The {end} end for {name} crosses {null} at {value:.3g}."
            for name, end, value in crossings.itertuples(index=False)
        ]
        none = f"No end of an interval crosses {null} between these values."
        return "\n".join([f"{self._title}:", super().__repr__(), *(lines or [none])])


@dataclass(repr=False, eq=False)
class Simulation(_Tabular):
    """What `simulate` returns.

    Attributes:
        estimates: The summary of each `run` and `model`, with the column `truth`.
        problems: Each failure or warning: `run`, `model`, `failed` and `message`.
    """

    estimates: pd.DataFrame
    problems: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """How well each `model` recovers each `parameter`'s `truth`, over its `runs`.

        `mean` is that of the posterior means, `bias` and `rmse` are their errors, and `bias_se` is the bias's standard
        error. `coverage` and `width` are the intervals'.
        """
        return simulation.performance(self.estimates)

    def plot(self, parameters: Iterable[str] | None = None) -> "ggplot":
        """Each run's estimate, beside the truth.

        Args:
            parameters: Their names; by default those with a true value.
        """
        from inla_me.plots.estimates import simulation as draw

        return draw(self.estimates, parameters)


Comparison.__module__ = Sensitivity.__module__ = Simulation.__module__ = "inla_me"
