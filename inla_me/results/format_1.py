"""The defaults of format 1, which stored a model as the user gave it. They must never change."""

import numpy as np

from inla_me.design.defaults.stand_in import StandIn
from inla_me.design.terms.variables import numbers
from inla_me.distributions import find_family
from inla_me.spec.formula import RightSide, Term, as_first_read, parse_formula
from inla_me.spec.schema import ModelSpec
from inla_me.tables.table import Table

_SIDES = ("imputation", "missingness")


def with_defaults_of_format_1(spec: ModelSpec, table: Table) -> ModelSpec:
    spec, covariates = _with_formulas_as_first_read(spec), {}
    for name, keys in spec.covariates.items():
        kind = keys.type or _type(spec, table, name)
        imputation = keys.imputation or _imputation(spec, table, name)
        scale = "linear" if kind == "continuous" else None
        covariates[name] = keys.replace(type=kind, scale=scale, imputation=imputation)
    is_cox = bool(find_family(spec.family, spec.link, spec.variant).steps)
    intervals = _intervals(spec, table) if is_cox and not (spec.breaks or spec.intervals) else spec.intervals
    return spec.replace(covariates=covariates, intervals=intervals)


def _with_formulas_as_first_read(spec: ModelSpec) -> ModelSpec:
    covariates = {
        name: keys.replace(**{key: as_first_read(text) for key, text in keys if key in _SIDES and text})
        for name, keys in spec.covariates.items()
    }
    return spec.replace(formula=as_first_read(spec.formula), covariates=covariates)


def _type(spec: ModelSpec, table: Table, name: str) -> str:
    keys = spec.covariates[name]
    first, terms = (keys.observed or (name,))[0], parse_formula(spec.formula)[1].terms
    if keys.errors:
        return "binary" if "misclassification" in keys.errors else "continuous"
    if any(v.function in ("C", "factor") and v.columns == (name,) for t in terms for v in t) or table.is_factor(first):
        return "categorical"
    return "binary" if np.isin(table.numbers(first)[~table.is_missing(first)], (0, 1)).all() else "continuous"


def _imputation(spec: ModelSpec, table: Table, name: str) -> str | None:
    """The exact part of each term, if that is constant within subjects."""
    keys = spec.covariates[name]
    units = StandIn(spec, table).units(name)
    if set(keys.errors) == {"berkson"} and np.bincount(units, ~table.is_missing((keys.observed or (name,))[0])).all():
        return None

    def varies(column: str) -> bool:
        return len(np.unique([units, table.factor(column).codes], axis=1).T) > units.max() + 1

    distinct: dict[frozenset[object], Term] = {frozenset(): ()}
    for term in parse_formula(spec.formula)[1].terms:
        exact = tuple(variable for variable in term if spec.covariates.keys().isdisjoint(variable.columns))
        if not (keys.subject and any(varies(column) for variable in exact for column in variable.columns)):
            distinct.setdefault(frozenset(exact), exact)
    return RightSide(tuple(sorted(distinct.values(), key=len))).text


def _intervals(spec: ModelSpec, table: Table) -> int:
    """Ten, or one for every ten events if that is fewer."""
    outcome, rows = parse_formula(spec.formula)[0], np.arange(len(table))
    assert outcome.event
    draft = StandIn(spec.replace(covariates={}), table).draft
    is_event = (numbers(draft, outcome.event, rows, yes_no=True) == 1) & ~np.isnan(numbers(draft, outcome.value, rows))
    return int(np.clip(is_event.sum() // 10, 1, 10))
