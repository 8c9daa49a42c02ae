"""A fitted model."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, overload

import pandas as pd

from inla_me.analyses import asked, contrasts, headline
from inla_me.analyses.second import second_of
from inla_me.analyses.variables import checked_labels, variables_of
from inla_me.errors import InlaMeWarning, InputError
from inla_me.fitting import crosscheck_now, whole_number
from inla_me.output import formats, paper_table, prose, text
from inla_me.output.files import Inputs, write_file
from inla_me.output.methods import methods
from inla_me.results import storage, summary
from inla_me.results.census import Census
from inla_me.results.result import Result
from inla_me.spec.markers import clock, refuse_markers

if TYPE_CHECKING:
    from plotnine import ggplot

    from inla_me.api.distribution import Distribution

Scale = Literal["auto", "ratio", "link"]
Format = Literal["frame", "markdown", "latex", "html", "docx"]
Groups = Literal["fitted", "population"]
FilePath = str | os.PathLike[str]


def warn_of(texts: Iterable[str]) -> None:
    """At the line that called the public function."""
    for each in texts:
        warnings.warn(each, InlaMeWarning, stacklevel=3)


def delivered(make: Callable[[], formats.TextTable], format: str, path: FilePath | None, inputs: Iterable[Path]) -> Any:
    """A table in its format, written to the `path` too if there is one. A bad format is found before it is made."""
    name = formats.chosen_format(format, None if path is None else Path(path))
    made = formats.formatted(make(), name)
    if path is not None:
        write_file(Path(path), formats.file_bytes(made), Inputs(inputs))
    return made


class Fit:
    """What `Model.fit` returns. Print it for the main results. Every number is in the units of the data.

    "The statistics" are the columns `mean`, `sd`, `lower`, `median` and `upper` of a posterior. Intervals are
    equal-tailed. Figures are plotnine's, so they can be edited and saved.
    """

    # Plots and the compiled code are imported where they are used, since both are slow to load.

    def __init__(self, result: Result) -> None:
        self._result = result

    @property
    def engine(self) -> str:
        """`rinla` or `builtin`."""
        return self._result.posterior.engine

    @property
    def seed(self) -> int:
        """The seed that it was fitted with. Methods that draw random numbers use it unless they are given another."""
        return self._result.seed

    @property
    def versions(self) -> dict[str, str]:
        """The versions of the software that made it, by name."""
        return dict(self._result.versions)

    @property
    def counts(self) -> dict[str, int]:
        """The rows, and how many lack an outcome or a reading. Rows with a sampling weight of 0 are counted apart."""
        return Census(self._result.problem).counts()

    @property
    def diagnostics(self) -> dict[str, float | int | str]:
        """The engine's `method`, and its measures of its own accuracy, such as `effective_sample_size`.

        A poor value has already raised a warning. The page on engines defines each key.
        """
        return dict(self._result.posterior.diagnostics)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What needs a second look before the results are used. Each was also raised as an `InlaMeWarning`."""
        return self._result.warnings

    @property
    def notes(self) -> tuple[str, ...]:
        """How the data and the model were taken, where that may not be obvious."""
        return self._result.notes

    @cached_property
    def log_marginal_likelihood(self) -> float:
        """Of the outcomes and the readings together, so compare only models of the same readings."""
        from inla_me.analyses.evidence import log_marginal_likelihood

        if intrinsic := [field.name for field in self._result.design.fields if field.is_intrinsic]:
            warn_of([f"R-INLA leaves out a constant for {intrinsic[0]}: compare only models that share it."])
        return log_marginal_likelihood(self._result)

    def summary(self, level: float = 0.95, *, sds: bool = False, ratios: bool = False) -> pd.DataFrame:
        """One row for each estimated `parameter`, with the statistics.

        Args:
            level: The probability inside each interval.
            sds: Show precisions as SDs.
            ratios: Show coefficients as odds, risk, rate or hazard ratios, or as ratios of geometric means.
        """
        return summary.tabulate(summary.shown_marginals(self._result, sds=sds, ratios=ratios), level)

    def contrast(
        self,
        covariate: str | Mapping[str, float] | None = None,
        value: float | str | None = None,
        *,
        reference: float | str | None = None,
        step: float | None = None,
        at: Mapping[str, float | str] | None = None,
        scale: Scale | Literal["average_difference", "average_ratio"] = "auto",
        time: float | None = None,
        groups: Groups = "fitted",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The effect of a change in a covariate's true value, through every term that holds it.

        The columns are `covariate`, `contrast` and `measure`, which say in words what a row is; the statistics; and
        `probability_above`, the posterior probability that a ratio is above 1 or a difference above 0.

        Args:
            covariate: Its name. With no `value` or `step`, the contrasts are the report's; with no name, those of
                every covariate. Or an interaction, such as `x:z`, for how one covariate's effect changes with another.
                Or weights by coefficient, for their sum: `{"beta[x]": 1, "beta[x:z]": 2}`.
            value: The number or category to set against the reference.
            reference: Where the change starts. By default a round number near the median, or the first category.
            step: The size of the change, in place of a value.
            at: Values of other covariates. By default those that it interacts with are typical, and are stated.
                With competing risks, the status column chooses the cause.
            scale: `auto` gives a `ratio` where the family has one, and else the difference on the `link` scale.
                `average_difference` and `average_ratio` compare the expected outcome, or risk, averaged over the rows.
                There, other covariates keep each row's values, and a step with no reference starts from each row's.
            time: For an average in a survival model: the risk is that of an event by this time.
            groups: For an average with random intercepts or slopes: in the `fitted` groups, each with its own
                effects, or in the `population` that the groups were drawn from.
            level: The probability inside each interval.
        """
        if not isinstance(covariate, Mapping):
            return asked.contrast(self._result, covariate, value, reference, step, at, scale, time, groups, level)
        if any(given is not None for given in (value, reference, step, at, time)) or groups != "fitted":
            raise InputError("A combination of coefficients takes only `scale` and `level`. Leave out the rest.")
        return contrasts.combination(self._result, covariate, scale, level)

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
        """The exposure-response curve: the effect of each true `value` against the reference, with pointwise intervals.

        The columns are `covariate`, `value`, `reference`, `at`, `measure` and the statistics.

        Args:
            covariate: Its name.
            reference: Where the curve shows no effect. By default a round number near the median.
            values: Where to evaluate it. By default at 61 points over the middle 96% of the true values.
            at: Values of other covariates. By default those that it interacts with are typical, and are stated.
                With competing risks, the status column chooses the cause.
            scale: `auto` gives a `ratio` where the family has one, and else the difference on the `link` scale.
            level: The probability inside each interval.
        """
        variables = variables_of(self._result)
        plan = contrasts.plan_curve(variables, covariate, reference, values, at)
        return contrasts.curve(self._result, variables, plan, scale, level)

    def standardise(
        self,
        covariate: str,
        values: Iterable[float | str] | None = None,
        *,
        reference: float | str | None = None,
        at: Mapping[str, float | str] | None = None,
        times: Iterable[float] | None = None,
        groups: Groups = "fitted",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The risk, mean, survival or cumulative incidence if every row had each `value`; and their differences.

        The columns are `covariate`, `value`, `reference` (empty in an arm's own rows), `at`, `measure` and the
        statistics; and where they apply, `cause`, `time` or an ordinal outcome's `category`.

        Args:
            covariate: Its name, or that of a column in `strata()`.
            values: The arms. By default its categories, or round numbers near its quartiles.
            reference: The arm that the others are set against; by default the first.
            at: Values that every row gets for other covariates. By default each keeps its own.
            times: For survival; by default 41, up to the last that was seen.
            groups: As in `contrast`.
            level: The probability inside each interval.
        """
        from inla_me.analyses.standardised import standardise

        return standardise(self._result, covariate, values, reference, at, times, groups, level)

    def test(self, *terms: str) -> pd.DataFrame:
        """A joint Wald test, from the posterior's mean and covariance.

        The columns are `terms`, `hypothesis`, the chi-squared `statistic`, `df` and `p_value`.

        Args:
            *terms: What is tested together: a covariate, with every term that holds it; an interaction such as
                `x:z`; another term such as `I(x^2)`; or a coefficient. With none, there is a test for each covariate,
                for whether each curve is straight, and for each interaction.
        """
        from inla_me.analyses.joint_tests import joint_test

        return joint_test(self._result, terms)

    def table(
        self,
        format: Format = "frame",
        *,
        steps: Mapping[str, float] | None = None,
        labels: Mapping[str, str] | None = None,
        naive: bool = True,
        second_opinion: bool = False,
        level: float = 0.95,
        path: FilePath | None = None,
    ) -> Any:
        """The report's effects as a table for a paper: rounded medians and intervals, as text.

        Args:
            format: `frame`; a string of `markdown`, `html` or `latex` (which needs the booktabs package); or the bytes
                of a `docx` file for Word. All but a frame end with a note on what the table shows.
            steps: The step of a covariate, by name. By default it is a round number near its SD.
            labels: What to call a covariate or another of the model's columns, by name.
            naive: Fit the naive model too, and show it in a second column.
            second_opinion: Add a column by regression calibration, or by imputation from donors.
            level: The probability inside each interval.
            path: A file to write it to. With no `format`, its suffix decides: .docx, .tex, .md, .html or .csv.
        """
        doubts = []

        def make() -> formats.TextTable:
            main, names = headline.headline(self._result, steps, level), checked_labels(self._result.problem, labels)
            other = headline.naive_beside(main) if naive else headline.Naive()
            doubts.extend([prose.naive_sentence(main, other)] * bool(other.obstacle))
            doubts.extend(f"In the naive model: {each}" for each in other.warnings if each not in self.warnings)
            columns, note = paper_table.beside_naive(main, other), prose.naive_sentence(main, other)
            second = second_of(self._result) if second_opinion else None
            if second and second.obstacle:
                doubts.append(prose.second_sentence(second))
            return paper_table.paper_table(main, columns, names, [note], second)

        made = delivered(make, format, path, self._result.problem.inputs)
        warn_of(doubts)
        return made

    def describe(
        self,
        by: str | None = None,
        format: Format = "frame",
        *,
        breaks: Iterable[float] | None = None,
        labels: Mapping[str, str] | None = None,
        path: FilePath | None = None,
    ) -> Any:
        """A paper's first table: the rows, events, person-time, rates and covariates as recorded, as text.

        Args:
            by: A covariate or a column, each of whose groups gets a column. Numbers are cut near their quartiles.
            format: As in `table`.
            breaks: Where to cut the numbers instead. A value at a break is in the group above it.
            labels: As in `table`.
            path: As in `table`.
        """
        from inla_me.output.first_table import first_table

        refuse_markers(
            self._result.problem.spec, "`describe`", "Describe each subject's first row, in a model with no `time`."
        )
        result = self._result
        names = checked_labels(result.problem, labels, [by] if isinstance(by, str) else [])
        return delivered(lambda: first_table(result, by, breaks, names), format, path, result.problem.inputs)

    def methods(self, *, labels: Mapping[str, str] | None = None) -> str:
        """A methods paragraph for a paper, and then its references.

        Args:
            labels: As in `table`.
        """
        names = checked_labels(self._result.problem, labels)
        paragraph, references = methods(self._result, variables_of(self._result), names)
        return "\n\n".join([paragraph, *references])

    def marginals(self, *, sds: bool = False, ratios: bool = False) -> pd.DataFrame:
        """Each `parameter`'s posterior `density` at each `value` of a grid.

        Args:
            sds: Show precisions as SDs.
            ratios: Show coefficients as odds, rate or hazard ratios.
        """
        return summary.densities(summary.shown_marginals(self._result, sds=sds, ratios=ratios))

    def priors(self) -> pd.DataFrame:
        """Each `parameter`'s `prior`, and as `source` whether it was given or is a default."""
        return self._result.priors.copy()

    def draws(self) -> pd.DataFrame:
        """Joint posterior draws, equally weighted and in random order: a row a draw, and a column a parameter."""
        return summary.draws_frame(self._result)

    def to_arviz(self) -> Any:
        """The draws as ArviZ data. They are no Markov chain, so see `diagnostics` for their quality."""
        try:
            import arviz
        except ImportError:
            raise InputError('This needs ArviZ. Install the extra: pip install ".[arviz]"') from None
        groups: Any = {"posterior": {name: values.to_numpy()[None] for name, values in self.draws().items()}}
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    def true_values(self, level: float = 0.95) -> pd.DataFrame:
        """The statistics of each `row`'s true value of each continuous `covariate`.

        `row` is the frame's index label, or for a file the row's position from 0. `reading` is the mean of its
        readings, less a biased instrument's if there are others, and `imputed` says that it has none.

        Args:
            level: The probability inside each interval.
        """
        from inla_me.results.true_values import true_values_frame

        return true_values_frame(self._result, level)

    def distribution(
        self,
        covariate: str,
        *,
        by: str | None = None,
        percentiles: Iterable[float] | None = None,
        cutoffs: Iterable[float] | float | None = None,
        level: float = 0.95,
    ) -> "Distribution":
        """The distribution of true values in the population; for categories, their prevalence.

        Args:
            covariate: Its name; or arithmetic on true values, such as `1000 * fish / energy`.
            by: A column of groups, or a categorical covariate. It should be in the imputation model.
            percentiles: Between 0 and 100. By default 5, 10, 25, 50, 75, 90 and 95.
            cutoffs: Values, for the share of the population that lies under each, and at or over it.
            level: The probability inside each interval.
        """
        from inla_me.analyses.distribution import Question
        from inla_me.api.distribution import Distribution

        found = Distribution(self._result, Question(self._result.problem, covariate, by, percentiles, cutoffs, level))
        warn_of(each for each in found.warnings if each not in self.warnings)
        return found

    def true_categories(self) -> pd.DataFrame:
        """Each `row`'s `probability` of each `category` of each categorical `covariate`, and if it was `imputed`."""
        from inla_me.results.true_values import categories_frame

        return categories_frame(self._result)

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """The random effects: the statistics for each `effect` and each of its levels, in the column `level`.

        Args:
            level: The probability inside each interval.
        """
        from inla_me.results.true_values import effects_frame

        return effects_frame(self._result, level)

    def map(self, field: str | None = None, *, level: float = 0.95, resolution: int = 60) -> pd.DataFrame:
        """A `matern` field on a grid: the two coordinates, then the statistics of what it adds to its predictor.

        Args:
            field: Its name, such as `matern[east, north]`, if the model has several.
            level: The probability inside each interval.
            resolution: The number of cells along the map's longer side.
        """
        from inla_me.analyses.maps import field_map

        return field_map(self._result, field, level, whole_number("resolution", resolution, 2, 500))

    def plot_map(self, field: str | None = None, *, statistic: str = "mean", resolution: int = 60) -> "ggplot":
        """A `matern` field, with the data's places.

        Args:
            field: As in `map`.
            statistic: `mean`, `sd`, `lower`, `median` or `upper`.
            resolution: As in `map`.
        """
        from inla_me.analyses.maps import places
        from inla_me.plots.maps import field_map

        grid = self.map(field, resolution=resolution)
        return field_map(grid, places(self._result, grid), statistic)

    def checks(self) -> pd.DataFrame:
        """Each assumption against the data: a row for each `check`, `variable` and `measure` of a departure.

        It is `breached` if its `size` is past the `limit` at which it matters, and its `p_value` is small. The
        `message` is then the fit's warning.
        """
        from inla_me.checks import checks_frame

        return checks_frame(self._result)

    def crosscheck(self) -> pd.DataFrame:
        """R-INLA against the built-in engine. If the fit was not checked when it was made, it is now.

        Beside each engine's mean and SD are `location`, their gap in posterior SDs; `spread`, the relative gap in the
        interval's width; and whether the parameter `agrees`.
        """
        table = self._result.crosscheck
        return crosscheck_now(self._result) if table is None else table.copy()

    def waic(self) -> pd.Series:
        """WAIC for the outcome given the readings, with the true values integrated out. Lower is better.

        Its entries are `waic`, `se`, `effective_parameters`, `points` and `unreliable_points`.
        """
        from inla_me.analyses.waic import waic

        refuse_markers(self._result.problem.spec, "WAIC", "Compare models by `log_marginal_likelihood`.")
        return waic(self._result)

    def _seed(self, seed: int | None) -> int:
        return self.seed if seed is None else whole_number("seed", seed, 0)

    @overload
    def impute(self, m: int = ..., *, seed: int | None = ..., long: Literal[False] = ...) -> list[pd.DataFrame]: ...

    @overload
    def impute(self, m: int = ..., *, seed: int | None = ..., long: Literal[True]) -> pd.DataFrame: ...

    def impute(self, m: int = 20, *, seed: int | None = None, long: bool = False) -> list[pd.DataFrame] | pd.DataFrame:
        """A list of completed copies of the data. In each, a covariate's column holds a draw of its true values.

        Args:
            m: How many copies.
            seed: For the draws; by default the fit's.
            long: Give one frame, as `as.mids` of the R package mice reads it. `.imp` numbers the copies and `.id` the
                rows; copy 0 is the data, empty wherever a value is drawn.
        """
        from inla_me.analyses.impute import impute
        from inla_me.analyses.long_table import long_table

        refuse_markers(self._result.problem.spec, "`impute`", "Use `true_values` for each visit.")
        copies = impute(self._result, whole_number("m", m, 1, len(self._result.posterior.draws)), self._seed(seed))
        return long_table(self._result, copies) if long else copies

    def predict(
        self,
        new: Any = None,
        *,
        scale: Literal["response", "link", "outcome", "categories"] = "response",
        level: float = 0.95,
        true_values: Iterable[str] | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """The statistics of a prediction for each row, under the rows' index.

        Args:
            new: A frame or a path; by default the fitted rows. Readings are taken from their columns; where those are
                empty or absent, the covariate is imputed.
            scale: `response` is the expected outcome (for survival, the median time), `link` the linear predictor,
                and `outcome` a new observation. For an ordinal outcome, `categories` gives each one's probability.
            level: The probability inside each interval.
            true_values: The covariates whose own columns hold true values. By default they are those whose column is
                present and is not a column of readings.
            seed: For the draws; by default the fit's.
        """
        from inla_me.analyses.predict import predict

        return predict(self._result, new, scale, level, true_values, self._seed(seed))

    def survival(
        self,
        new: Any = None,
        *,
        times: Iterable[float] | None = None,
        level: float = 0.95,
        true_values: Iterable[str] | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """The statistics of each `row`'s probability of surviving beyond each `time`.

        Args:
            new: Rows, as in `predict`.
            times: By default 41, up to the last that was seen.
            level: The probability inside each interval.
            true_values: As in `predict`.
            seed: For the draws; by default the fit's.
        """
        from inla_me.analyses.survival import survival_curves

        return survival_curves(self._result, new, times, level, true_values, self._seed(seed))

    def incidence(
        self,
        new: Any = None,
        *,
        times: Iterable[float] | None = None,
        level: float = 0.95,
        true_values: Iterable[str] | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """The statistics of each `row`'s risk of each competing `cause`, by each `time`.

        Args:
            new: Rows, as in `predict`.
            times: By default 41, up to the last that was seen.
            level: The probability inside each interval.
            true_values: As in `predict`.
            seed: For the draws; by default the fit's.
        """
        from inla_me.analyses.survival import incidence

        return incidence(self._result, new, times, level, true_values, self._seed(seed))

    def forecast(
        self,
        new: Any,
        *,
        times: Iterable[float] | None = None,
        alive_at: float | str | None = None,
        level: float = 0.95,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """For patients, given their readings so far and that they are free of the event: their course and their risk.

        The columns are `subject`, `quantity`, `time` and the statistics. A quantity is a covariate that has `time`;
        `survival`; or with competing risks, the `risk of` each cause. A patient's chance is the `mean`.

        Args:
            new: A frame or a path, with a row for each visit. Its outcome is not needed, and is not used.
            times: On the outcome's time scale; by default 41 over the fitted follow-up. Survival starts at `alive_at`.
            alive_at: When they were last known to be free of the event: a time or a column; by default the last visit.
            level: The probability inside each interval.
            seed: For the draws; by default the fit's.
        """
        from inla_me.analyses.forecast import Patients, forecast

        patients = Patients(self._result.problem, new, alive_at)
        table = forecast(self._result, patients, times, level, self._seed(seed))
        warn_of(patients.draft.table.remarks()[1])
        return table

    def plot_forecast(
        self,
        new: Any,
        *,
        times: Iterable[float] | None = None,
        alive_at: float | str | None = None,
        level: float = 0.95,
    ) -> "ggplot":
        """Up to six patients' readings, courses and survival. The arguments are those of `forecast`."""
        from inla_me.analyses.forecast import Patients
        from inla_me.plots.courses import forecast

        table = self.forecast(new, times=times, alive_at=alive_at, level=level)
        patients = Patients(self._result.problem, new, alive_at)
        starts = pd.DataFrame({"subject": patients.labels, "time": patients.alive_at})
        return forecast(table, patients.readings(), starts, clock(self._result.problem.spec)[1], level)

    def plot_forest(
        self, parameters: Iterable[str] | None = None, *, level: float = 0.95, ratios: bool = False
    ) -> "ggplot":
        """Estimates and intervals. Where one axis would shrink an interval to a dot, each has its own.

        Args:
            parameters: Their names; by default the outcome model's slopes.
            level: The probability inside each interval.
            ratios: Show coefficients as odds, rate or hazard ratios.
        """
        from inla_me.plots.estimates import forest

        return forest(self.summary(level, ratios=ratios), parameters, level, ratios=ratios)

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
        """The exposure-response curve, with its band. The arguments are those of `curve`."""
        from inla_me.plots.estimates import curve

        table = self.curve(covariate, reference=reference, values=values, at=at, scale=scale, level=level)
        return curve(table, level, is_ratio=contrasts.is_ratio(self._result, scale))

    def plot_standardised(
        self,
        covariate: str,
        values: Iterable[float | str] | None = None,
        *,
        reference: float | str | None = None,
        at: Mapping[str, float | str] | None = None,
        times: Iterable[float] | None = None,
        groups: Groups = "fitted",
        level: float = 0.95,
    ) -> "ggplot":
        """Each arm's outcome or curve, beside the differences. The arguments are those of `standardise`."""
        from inla_me.plots.estimates import standardised

        table = self.standardise(covariate, values, reference=reference, at=at, times=times, groups=groups, level=level)
        return standardised(table, level)

    def plot_priors(self, parameters: Iterable[str] | None = None) -> "ggplot":
        """Prior against posterior, which shows what the data did not identify.

        Args:
            parameters: Their names; by default up to 24, the imputation models' last.
        """
        from inla_me.plots.checks import priors

        return priors(self._result, parameters)

    def plot_true_values(self, *, level: float = 0.95) -> "ggplot":
        """Each row's true value in rank order, with its reading, and with imputed rows marked.

        Args:
            level: The probability inside each interval.
        """
        from inla_me.plots.checks import true_values

        return true_values(self.true_values(level), level)

    def plot_check(self, *, seed: int | None = None) -> "ggplot":
        """The outcome against simulations from the fit: its distribution, its mean by reading, or events over time.

        Args:
            seed: For the simulations; by default the fit's.
        """
        from inla_me.analyses.predictive_check import predictive_check
        from inla_me.plots.checks import predictive

        refuse_markers(self._result.problem.spec, "`plot_check`", "See `checks`, and the fitted courses in the report.")
        return predictive(predictive_check(self._result, self._seed(seed)))

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        steps: Mapping[str, float] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> None:
        """Write one self-contained HTML page for a co-author. It fits the naive model too.

        Args:
            path: The file to write.
            title: By default the measure and the outcome.
            steps: The step of a covariate, by name. By default it is a round number near its SD.
            labels: What to call a covariate, by name.
        """
        from inla_me.output.report import report_bytes

        content = report_bytes(headline.findings_of(self._result, steps, labels, with_naive=True), title)
        write_file(Path(path), content, Inputs(self._result.problem.inputs))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save it with its data, in a file that runs no code when it is opened, by `Fit.load` or by a command.

        Args:
            path: The file to write; by custom it ends in `.inlame`.
        """
        from inla_me.output.saved import saved_bytes

        write_file(Path(path), saved_bytes(self._result), Inputs(self._result.problem.inputs))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Fit":
        """Open a saved fit.

        Args:
            path: A file that `save` or `inla-me fit --save` wrote.
        """
        from inla_me.output.saved import load_saved

        return cls(load_saved(Path(path)))

    def __repr__(self) -> str:
        return text.fit_text(headline.findings_of(self._result, with_naive=False))

    def _repr_html_(self) -> str:
        from inla_me.output.html import notebook_html

        return notebook_html(headline.findings_of(self._result, with_naive=False))

    def __getstate__(self) -> storage.State:
        return storage.result_state(self._result)

    def __setstate__(self, state: storage.State) -> None:
        self._result = storage.restore_result(state)


# Pickles name the class by its public place, so this module is free to move.
Fit.__module__ = "inla_me"
