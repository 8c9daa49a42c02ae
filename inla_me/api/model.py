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
from inla_me.design.problem import Problem, load, load_file
from inla_me.engines.posterior import DRAWS
from inla_me.engines.rinla import export
from inla_me.engines.rinla.plan import Plan
from inla_me.engines.select import require_able
from inla_me.errors import InputError
from inla_me.output.files import Inputs, csv_bytes, write_files
from inla_me.results import describe, storage
from inla_me.results.prior_checks import priors_frame
from inla_me.results.run import Options, chosen_seed, run_fit
from inla_me.spec.priors import Prior
from inla_me.spec.schema import Covariate, ModelSpec, validate

Engine = Literal["auto", "rinla", "builtin"]


class Model:
    """A regression with covariates that are mismeasured, missing or both. It is checked as it is made.

    `data` is a pandas or polars frame, or a path. Every other key of a model file is a keyword too: `link`,
    `variant`, `trials`, `weights`, `intervals`, `breaks`, `neighbours`, `missing_values`, `sheet`, `decimal`.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        family: str = "gaussian",
        covariates: Mapping[str, Covariate | Mapping[str, Any]] | None = None,
        priors: Mapping[str, Prior | Mapping[str, Any]] | None = None,
        **keys: Any,
    ) -> None:
        spec = validate(
            ModelSpec, {"formula": formula, "family": family, "covariates": covariates, "priors": priors, **keys}
        )
        self._problem = load(spec, data).checked()

    @classmethod
    def from_yaml(cls, path: str | os.PathLike[str], *, data: Any = None) -> "Model":
        """Read a model file. `data` takes the place of the table that it names."""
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
        """Fit it. `auto` takes R-INLA where that is installed and can fit the model, else the built-in engine.

        With `seed=None` a fresh seed is chosen and recorded. `crosscheck` checks R-INLA against the built-in
        engine. `timeout` is in seconds, for each engine. `draws` is the effective sample size that the
        built-in engine must reach.
        """
        result = run_fit(self._problem, Options(engine, chosen_seed(seed), crosscheck, timeout, draws, threads))
        warn_of(result.warnings)
        return Fit(result)

    def compare(self, engine: Engine = "auto", *, seed: int | None = 1, crosscheck: bool = True) -> Comparison:
        """The naive fit (first readings taken as true), this model on the same rows, and this model."""
        results = fit_versions(self._problem, Options(engine, chosen_seed(seed), crosscheck))
        warn_of(warnings_of(results))
        return Comparison({name: Fit(result) for name, result in results.items()}, reference="joint")

    def sensitivity(
        self,
        covariate: str | None = None,
        *,
        error_sd: Iterable[float] | None = None,
        berkson_sd: Iterable[float] | None = None,
        missingness: Iterable[float] | None = None,
        engine: Engine = "auto",
        seed: int | None = 1,
        level: float = 0.95,
        jobs: int | None = 1,
        scheduler: Any = None,
        progress: bool = False,
    ) -> Sensitivity:
        """Fit the model at each value of one assumption about a covariate.

        `missingness` is the change in the log odds of having no reading, for each unit of the true value.
        `scheduler` is the address of a Dask scheduler, or a Dask client.
        """
        assumptions = {"error_sd": error_sd, "berkson_sd": berkson_sd, "missingness": missingness}
        options = Options(engine, chosen_seed(seed))
        swept = sweep(
            self._problem,
            covariate,
            assumptions,
            options,
            level=level,
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
        )
        warn_of(swept.warnings)
        return Sensitivity(swept.table, swept.covariate, swept.assumption, level, swept.warnings)

    def priors(self) -> pd.DataFrame:
        """Every parameter's name and its prior."""
        return priors_frame(self._problem.design)

    def stack(self) -> pd.DataFrame:
        """The rows that R-INLA gets, in scaled units and labelled by level. It needs no R."""
        require_able(self._problem.design, "rinla")
        return export.labelled_stack(self._problem.design, self._problem.table.frame.index)

    def _plan(self) -> Plan:
        from inla_me.engines.rinla.engine import make_plan

        require_able(self._problem.design, "rinla")
        return make_plan(self._problem.design)

    def r_script(self) -> str:
        """The R code that fits the stack. It needs no R; `export_r` writes it together with its data."""
        return export.r_script(self._plan())

    def export_r(self, folder: str | os.PathLike[str]) -> None:
        """Write `model.R` and its data. `Rscript model.R`, run in that folder, writes `summary.csv`."""
        plan = self._plan()
        files = {name: csv_bytes(table) for name, table in export.r_tables(plan).items()}
        write_files(Path(folder), {**files, "model.R": export.r_script(plan).encode()}, Inputs(self._problem.inputs))

    def __repr__(self) -> str:
        return "\n".join([*describe.model_sentences(self._problem), describe.counts_sentence(self._problem)])

    def __getstate__(self) -> storage.State:
        return storage.problem_state(self._problem)

    def __setstate__(self, state: storage.State) -> None:
        self._problem = storage.restore_problem(state)


def problem_of(model: object) -> Problem:
    if not isinstance(model, Model):
        raise InputError(f"Expected a Model; got {type(model).__name__}.")
    return model._problem


Model.__module__ = "inla_me"
