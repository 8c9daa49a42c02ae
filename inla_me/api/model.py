"""A model and its data."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from inla_me.analyses.compare import fit_versions, warnings_of
from inla_me.analyses.sensitivity import sweep
from inla_me.api.fit import Fit, warn_of
from inla_me.api.studies import Comparison, Sensitivity
from inla_me.design.courses.model import row_labels
from inla_me.design.problem import Problem, load, load_file
from inla_me.design.types import Design
from inla_me.engines.posterior import DRAWS
from inla_me.engines.rinla import export
from inla_me.engines.rinla.plan import Plan
from inla_me.engines.select import require_able
from inla_me.errors import InputError
from inla_me.fitting import Options, chosen_seed, run_fit
from inla_me.output.files import Inputs, csv_bytes, write_files
from inla_me.results import describe, storage
from inla_me.results.prior_checks import priors_frame
from inla_me.spec.priors import Prior
from inla_me.spec.schema import Covariate, ModelSpec, validate

Engine = Literal["auto", "rinla", "builtin"]


class Model:
    """A regression with covariates that are mismeasured, missing or both. It is checked as it is made.

    Args:
        formula: In R's style, such as `y ~ x * z + (1 | group)` or `surv(time, event) ~ x`.
        data: A pandas or polars frame, or the path of a table.
        family: The outcome's distribution, such as `gaussian`, `binomial`, `poisson` or `cox`.
        covariates: The mismeasured or incomplete covariates by name, each a `Covariate` or its keys; or just a
            list of the names of incomplete ones.
        priors: By parameter, or by kind of parameter. `priors()` lists the names and the defaults.
        **keys: Any other key of a model file, such as `impute_missing=True`.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        family: str = "gaussian",
        covariates: Mapping[str, Covariate | Mapping[str, Any]] | Iterable[str] | None = None,
        priors: Mapping[str, Prior | Mapping[str, Any]] | None = None,
        **keys: Any,
    ) -> None:
        spec = validate(
            ModelSpec, {"formula": formula, "family": family, "covariates": covariates, "priors": priors, **keys}
        )
        self._problem = load(spec, data).checked()

    @classmethod
    def from_yaml(cls, path: str | os.PathLike[str], *, data: Any = None) -> "Model":
        """Read a model file.

        Args:
            path: The YAML file.
            data: A frame or a path, in place of the table that it names.
        """
        model = cls.__new__(cls)
        model._problem = load_file(Path(path), data).checked()
        return model

    def fit(
        self,
        engine: Engine = "auto",
        *,
        seed: int | None = 1,
        crosscheck: bool = True,
        timeout: float | None = None,
        draws: int = DRAWS,
        threads: int | None = None,
    ) -> Fit:
        """Fit it.

        Args:
            engine: `rinla`, `builtin` or `auto`, which takes R-INLA where it is installed and does well. Where it would
                be biased or slow, fails, or disagrees with the cross-check, `auto` takes the built-in engine, and a
                note says why. `rinla` always gives R-INLA's own numbers.
            seed: The same seed gives the same numbers. With `None` a fresh one is chosen and recorded.
            crosscheck: Check a fit on R-INLA against the built-in engine, and warn if they differ.
            timeout: The seconds after which an engine is stopped, and the fit fails.
            draws: The effective sample size that the built-in engine must reach.
            threads: The most that it may use; by default one a core, up to 8.
        """
        result = run_fit(self._problem, Options(engine, chosen_seed(seed), crosscheck, timeout, draws, threads))
        warn_of(result.warnings)
        return Fit(result)

    def compare(self, engine: Engine = "auto", *, seed: int | None = 1, crosscheck: bool = True) -> Comparison:
        """Fit the `naive`, `complete_case` and `joint` models. The arguments are those of `fit`.

        The first is an ordinary regression on the rows with a first reading. The second is this model on those rows,
        less any missingness model. The third is this model.
        """
        results = fit_versions(self._problem, Options(engine, chosen_seed(seed), crosscheck))
        warn_of(warnings_of(results))
        return Comparison(
            {name: Fit(result) for name, result in results.items()}, reference="joint", second_opinion=True
        )

    def sensitivity(
        self,
        covariate: str | None = None,
        *,
        error_sd: Iterable[float] | None = None,
        berkson_sd: Iterable[float] | None = None,
        missingness: Iterable[float] | None = None,
        sensitivity: Iterable[float] | float | None = None,
        specificity: Iterable[float] | float | None = None,
        shift: Iterable[float] | None = None,
        steps: Mapping[str, float] | None = None,
        engine: Engine = "auto",
        seed: int | None = 1,
        level: float = 0.95,
        jobs: int | None = 1,
        scheduler: Any = None,
        progress: bool = False,
    ) -> Sensitivity:
        """Fit the model at each value of one assumption. The error or missingness model is added if it is lacking.

        Args:
            covariate: The one that the assumption is about; it can be left out if there is only one.
            error_sd: SDs of its classical error.
            berkson_sd: SDs of its Berkson error.
            missingness: Changes in the log odds of having no reading, for each unit of the true value.
            sensitivity: Chances that a true 1 is read as 1, for a binary covariate or for the outcome's column.
            specificity: Likewise for a true 0. To give both, give one of them a single value. In a model that has no
                misclassification, the one that is left out is 1.
            shift: With `us(visit | id)`, amounts by which the unseen outcomes lie above what the seen ones predict.
                `covariate` names the arms, whose reference is not shifted; without it, all subjects are.
            steps: As in `Fit.table`.
            engine: As in `fit`.
            seed: As in `fit`.
            level: The probability inside each interval.
            jobs: How many fits run at once; with `None`, one a core.
            scheduler: The address of a Dask scheduler, or a Dask client, to run them on.
            progress: Show a progress bar.
        """
        assumptions: dict[str, Any] = {"error_sd": error_sd, "berkson_sd": berkson_sd, "missingness": missingness}
        assumptions |= {"sensitivity": sensitivity, "specificity": specificity, "shift": shift}
        options = Options(engine, chosen_seed(seed))
        swept = sweep(
            self._problem.for_engine(engine),
            covariate,
            assumptions,
            options,
            steps=steps,
            level=level,
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
        )
        warn_of(swept.warnings)
        return Sensitivity(
            swept.table,
            swept.covariate,
            swept.assumption,
            level,
            swept.warnings,
            swept.effects,
            swept.crossings,
            swept.subject,
            swept.title,
        )

    def priors(self) -> pd.DataFrame:
        """Every parameter's name and its prior."""
        return priors_frame(self._problem.design)

    def stack(self) -> pd.DataFrame:
        """The rows that R-INLA gets, in scaled units and labelled by level. It needs no R."""
        return export.labelled_stack(
            self._for_rinla(), row_labels(self._problem.blueprint.courses, self._problem.table)
        )

    def _for_rinla(self) -> Design:
        design = self._problem.for_engine("rinla").design
        require_able(design, "rinla")
        return design.for_engines

    def _plan(self) -> Plan:
        from inla_me.engines.rinla.engine import make_plan

        return make_plan(self._for_rinla())

    def r_script(self) -> str:
        """The R code that fits the stack. It needs no R; `export_r` writes it together with its data."""
        return export.r_script(self._plan())

    def export_r(self, folder: str | os.PathLike[str]) -> None:
        """Write `model.R` and its data. `Rscript model.R`, run in that folder, writes `summary.csv`.

        Args:
            folder: Where to write them.
        """
        self._export(folder, "inla")

    def export_inlabru(self, folder: str | os.PathLike[str]) -> None:
        """As `export_r`, but `model.R` is in the style of the R package inlabru, 2.12 or later.

        Args:
            folder: Where to write the script and its data.
        """
        self._export(folder, "inlabru")

    def _export(self, folder: str | os.PathLike[str], style: Literal["inla", "inlabru"]) -> None:
        plan = self._plan()
        files = {name: csv_bytes(table) for name, table in export.r_tables(plan).items()}
        files["model.R"] = export.r_script(plan, style).encode()
        write_files(Path(folder), files, Inputs(self._problem.inputs))

    def __repr__(self) -> str:
        return "\n".join([*describe.model_sentences(self._problem), describe.counts_sentence(self._problem)])

    def __getstate__(self) -> storage.State:
        return storage.problem_state(self._problem)

    def __setstate__(self, state: storage.State) -> None:
        self._problem = storage.restore_problem(state)


def model_of(problem: Problem) -> Model:
    model = Model.__new__(Model)
    model._problem = problem
    return model


def problem_of(model: object) -> Problem:
    if not isinstance(model, Model):
        raise InputError(f"Expected a Model; got {type(model).__name__}.")
    return model._problem


Model.__module__ = "inla_me"
