"""A fitted model."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from inla_me.errors import InlaMeWarning, InputError
from inla_me.results import describe, storage, summary
from inla_me.results.result import Result
from inla_me.results.run import crosscheck_now, whole_number

if TYPE_CHECKING:
    from plotnine import ggplot


def warn_of(texts: Iterable[str]) -> None:
    """At the line that called the public function."""
    for text in texts:
        warnings.warn(text, InlaMeWarning, stacklevel=3)


class Fit:
    """What `Model.fit` returns. Every number is in the units of the data.

    Methods that draw random numbers use the fit's own seed unless they are given another.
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
        return self._result.seed

    @property
    def versions(self) -> dict[str, str]:
        return dict(self._result.versions)

    @property
    def counts(self) -> dict[str, int]:
        """The rows, and how many lack an outcome or a reading."""
        return dict(self._result.design.counts)

    @property
    def diagnostics(self) -> dict[str, float | int | str]:
        return dict(self._result.posterior.diagnostics)

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._result.warnings

    @property
    def notes(self) -> tuple[str, ...]:
        """How the data and the model were taken, where that may not be obvious."""
        return self._result.notes

    @property
    def log_marginal_likelihood(self) -> float:
        """Of the outcomes and the readings together."""
        if intrinsic := [field.name for field in self._result.design.fields if field.is_intrinsic]:
            warn_of([f"R-INLA leaves out a constant for {intrinsic[0]}: compare only models that share it."])
        return self._result.log_marginal_likelihood

    def summary(self, level: float = 0.95, *, sds: bool = False, ratios: bool = False) -> pd.DataFrame:
        """One row a parameter. `sds` shows precisions as SDs; `ratios`, coefficients as odds, rate or hazard ratios."""
        return summary.tabulate(summary.shown_marginals(self._result, sds=sds, ratios=ratios), level)

    def marginals(self, *, sds: bool = False, ratios: bool = False) -> pd.DataFrame:
        """Each parameter's posterior density on a grid."""
        return summary.densities(summary.shown_marginals(self._result, sds=sds, ratios=ratios))

    def priors(self) -> pd.DataFrame:
        """The priors in force, and whether each was given or is a default."""
        return self._result.priors.copy()

    def draws(self) -> pd.DataFrame:
        """Joint posterior draws, a column a parameter."""
        return summary.draws_frame(self._result)

    def to_arviz(self) -> Any:
        """The draws as ArviZ data. They are no Markov chain, so see `diagnostics` for their quality."""
        try:
            import arviz
        except ImportError:
            raise InputError('This needs ArviZ. Install the extra: pip install ".[arviz]"') from None
        return arviz.from_dict(posterior={name: values.to_numpy()[None] for name, values in self.draws().items()})

    def true_values(self, level: float = 0.95) -> pd.DataFrame:
        """Each row's true value of each continuous covariate, with its interval."""
        from inla_me.results.true_values import true_values_frame

        return true_values_frame(self._result, level)

    def true_categories(self) -> pd.DataFrame:
        """Each row's probability of each category of each categorical covariate."""
        from inla_me.results.true_values import categories_frame

        return categories_frame(self._result)

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """The random effects, a row for each of their levels."""
        from inla_me.results.true_values import effects_frame

        return effects_frame(self._result, level)

    def crosscheck(self) -> pd.DataFrame:
        """R-INLA against the built-in engine. If the fit was not checked when it was made, it is now."""
        table = self._result.crosscheck
        return crosscheck_now(self._result) if table is None else table.copy()

    def waic(self) -> pd.Series:
        """WAIC for the outcome given the readings, with the true values integrated out. Lower is better."""
        from inla_me.analyses.waic import waic

        return waic(self._result)

    def _seed(self, seed: int | None) -> int:
        return self.seed if seed is None else whole_number("seed", seed, 0)

    def impute(self, m: int = 20, *, seed: int | None = None) -> list[pd.DataFrame]:
        """Completed copies of the data. In each, a covariate's column holds a draw of its true values."""
        from inla_me.analyses.impute import impute

        return impute(self._result, whole_number("m", m, 1, len(self._result.posterior.draws)), self._seed(seed))

    def predict(
        self,
        new: Any = None,
        *,
        scale: Literal["response", "link", "outcome"] = "response",
        level: float = 0.95,
        true_values: Iterable[str] | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """For new rows, or by default for the fitted ones, under their index.

        `response` is the expected outcome (for survival, the median time), and `outcome` a new observation.
        Readings are taken from their columns; where those are empty or absent, the covariate is imputed.
        `true_values` names the covariates whose own columns hold true values. By default they are those
        whose column is present and is not a column of readings.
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
        """Each row's probability of surviving beyond each time. Rows are taken as in `predict`."""
        from inla_me.analyses.predict import survival_curves

        return survival_curves(self._result, new, times, level, true_values, self._seed(seed))

    def plot_forest(
        self, parameters: Iterable[str] | None = None, *, level: float = 0.95, ratios: bool = False
    ) -> "ggplot":
        from inla_me.plots.estimates import forest

        return forest(self.summary(level, ratios=ratios), parameters, level, ratios=ratios)

    def plot_priors(self, parameters: Iterable[str] | None = None) -> "ggplot":
        """Prior against posterior, which shows what the data did not identify."""
        from inla_me.plots.checks import priors

        return priors(self._result, parameters)

    def plot_true_values(self, *, level: float = 0.95) -> "ggplot":
        """Readings against true values, with imputed rows marked."""
        from inla_me.plots.checks import true_values

        return true_values(self.true_values(level), level)

    def plot_check(self, *, seed: int | None = None) -> "ggplot":
        """A posterior predictive check of the outcome."""
        from inla_me.analyses.predictive_check import predictive_check
        from inla_me.plots.checks import predictive

        return predictive(predictive_check(self._result, self._seed(seed)))

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML file."""
        from inla_me.output.files import Inputs, write_files
        from inla_me.output.report import report_html

        content = report_html(self._result, self.true_values()).encode(errors="replace")
        write_files(Path(path).parent, {Path(path).name: content}, Inputs(self._result.problem.inputs))

    def __repr__(self) -> str:
        return describe.fit_text(self._result)

    def _repr_html_(self) -> str:
        from inla_me.output.html import render

        return render("notebook", self._result)

    def __getstate__(self) -> storage.State:
        return storage.result_state(self._result)

    def __setstate__(self, state: storage.State) -> None:
        self._result = storage.restore_result(state)


# Pickles name the class by its public place, so this module is free to move.
Fit.__module__ = "inla_me"
