"""Which columns are imputed, and each covariate's type, scale and holder."""

import ast
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from inla_me.arrays import Bools, Floats, Ints
from inla_me.design.defaults.no_gaps import is_read_once
from inla_me.design.parameters import canonical
from inla_me.errors import InputError
from inla_me.spec.checks import family_of, group_columns, right_sides
from inla_me.spec.expression import FACTORS, Expression
from inla_me.spec.formula import RightSide, parse_formula
from inla_me.spec.schema import CovariateSpec, ModelSpec
from inla_me.tables.table import Table

_FEWEST_TO_SHOW_TWO_VALUES = 6
# How many SDs from the mean a bound lies when a normal model would pass it often, and when it still might.
_NEAR, _WITHIN_REACH = 3.1, 4.5
_HIGH_PERCENTAGE = 95
_CHANCE_AGREEMENT = 1e-3
FEWEST_TO_SHOW_A_SHAPE = 20
_SLOPE_SD = 2.5
_BY_SCORES = " by normal scores, so that only observed values are drawn"

_GroupTest = Callable[[Table, str, CovariateSpec, Ints], bool]


def listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names))


def variables_of(spec: ModelSpec) -> list[Expression]:
    return [variable for side in right_sides(spec) for variable in _variables(side)]


def _variables(side: RightSide) -> list[Expression]:
    slopes = [term for effect in side.effects for term in effect.terms]
    return [variable for term in (*side.terms, side.offsets, *slopes) for variable in term]


def incomplete_columns(spec: ModelSpec, table: Table) -> list[str]:
    """The predictors with gaps or detection limits that are not under `covariates`, and define no groups."""
    others = {*spec.covariates, *spec.auxiliary, *group_columns(spec), *parse_formula(spec.formula)[0].columns}
    columns = dict.fromkeys(name for variable in variables_of(spec) for name in variable.columns if name not in others)
    as_factors = [name for name in columns if _is_taken_as_factor(spec, name)]
    # Without `impute_missing`, reading such a column gives an error of its own.
    censored = [name for name in columns if spec.impute_missing and name not in as_factors and table.has_limits(name)]
    return [name for name in columns if name in censored or table.is_missing(name).any()]


def refuse_incomplete(table: Table, columns: Sequence[str]) -> None:
    if not columns:
        return
    others = ", ".join(f"{name!r} ({table.is_missing(name).sum():,})" for name in columns[1:])
    table.refuse(
        columns[0],
        table.is_missing(columns[0]),
        f"{f'Values are missing in {others} too. ' if others else ''}An exact covariate cannot be missing. "
        f"List {listed(columns)} under `covariates`, or set `impute_missing: true`, to impute "
        f"{'them' if others else 'it'}. Or drop those rows from the data.",
    )


def left_to_defaults(spec: ModelSpec, table: Table) -> frozenset[str]:
    """The exact columns with gaps, and the auxiliary ones, of whose model the user has said nothing.

    There are none where a prior names an imputation model's parameter, as a new scale would change its meaning.
    """
    kinds = {name.partition("[")[0].strip() for name in spec.priors}
    if kinds & {"alpha", "tau_imputation"} or not family_of(spec).has_density:
        return frozenset()
    found = []
    for name, keys in spec.covariates.items():
        column = (keys.observed or (name,))[0]
        is_bare = set(keys.model_dump(exclude_defaults=True)) <= {"observed", "subject"}
        if is_bare and (name in spec.auxiliary or table.is_missing(column).any()):
            found += [name] if _type(spec, table, name) != "continuous" or not table.has_limits(column) else []
    return frozenset(found)


def with_kinds(
    spec: ModelSpec, table: Table, unlisted: Sequence[str], shaped: Collection[str]
) -> tuple[ModelSpec, list[str]]:
    """With `type`, `scale` and `subject` written out, and any warnings.

    `unlisted` are the covariates that `impute_missing` found. The `shaped` ones may yet move to the scale of scores.
    """
    covariates, logged = {}, _under(spec, "log", "log2", "log10")
    warnings = []
    need_positive = _under(spec, "sqrt") | _divisors(spec)
    for name, keys in spec.covariates.items():
        keys = keys.replace(type=keys.type or _type(spec, table, name))
        if keys.type == "continuous" and keys.scale is None:
            keys = keys.replace(scale="log" if name in logged else "linear")
            can_show_shape = name in shaped and _is_read(table, name, keys).sum() >= FEWEST_TO_SHOW_A_SHAPE
            if name in unlisted and name not in logged and not can_show_shape:
                keys = _on_possible_scale(keys, *table.censored_numbers(name))
            if keys.scale == "linear" and name in need_positive and _is_exact_and_positive(table, name, keys):
                keys = keys.replace(scale="log")
        elif keys.type != "continuous" and name in shaped:
            keys = keys.replace(slope_sd=_SLOPE_SD)
        keys = keys.replace(subject=keys.subject or _subject(spec, table, name, keys, is_shared))
        if not keys.subject and (subject := _subject(spec, table, name, keys, _stands_in_one_row)):
            keys = keys.replace(subject=subject)
            warnings.append(
                f"{name!r} stands in only one row of each {subject!r}, as a baseline value does. So it is taken as "
                f"that subject's value in all their rows. To confirm that, give it `subject: {subject}` under "
                "`covariates`. If it changes over time, these data cannot show how."
            )
        covariates[name] = keys
    return spec.replace(covariates=covariates), warnings


def notes_on_kinds(asked: ModelSpec, covariates: Mapping[str, CovariateSpec], unlisted: Sequence[str]) -> list[str]:
    notes = [_found(covariates, unlisted)] if unlisted else []
    others = [name for name in asked.covariates if name not in unlisted and name not in asked.auxiliary]
    by_default = [name for name in others if not asked.covariates[name].scale]
    if scored := [name for name in by_default if covariates[name].scale == "scores"]:
        notes.append(f"A normal model does not suit {listed(scored)}, which is imputed{_BY_SCORES}.")
    if on_logs := [name for name in by_default if covariates[name].scale == "log"]:
        notes.append(
            f"The formula needs positive values of {listed(on_logs)}, so the model is on the log scale: errors are "
            "multiplicative, and their SDs are for the logarithm. `scale: linear` makes them additive."
        )
    if shared := [f"{n!r} ({k.subject})" for n, k in covariates.items() if k.subject != asked.covariates[n].subject]:
        notes.append(
            f"These never differ within a group, so each group has one true value, as with `subject`: "
            f"{', '.join(shared)}."
        )
    return notes


def _found(covariates: Mapping[str, CovariateSpec], unlisted: Sequence[str]) -> str:
    by_kind: dict[str, list[str]] = {}
    for name in unlisted:
        keys = covariates[name]
        scales = {
            "scores": _BY_SCORES,
            "log": " on the log scale, so that they stay positive",
            "logit": " on the logit scale, so that they stay between {:g} and {:g}".format(*keys.bounds),
        }
        by_kind.setdefault(f"as {keys.type}{scales.get(keys.scale or '', '')}", []).append(name)
    kinds = "; ".join(f"{listed(names)} {kind}" for kind, names in by_kind.items())
    return f"Missing values are imputed: {kinds}. To choose otherwise, give a column its keys under `covariates`."


def _type(spec: ModelSpec, table: Table, name: str) -> str:
    keys = spec.covariates[name]
    first = (keys.observed or (name,))[0]
    if "misclassification" in keys.errors:
        columns = [*(keys.observed or (name,)), *filter(None, [keys.validation])]
        return "binary" if all(_is_yes_or_no(table, column) for column in columns) else "categorical"
    if keys.errors or keys.scale or keys.distribution or (keys.lower_limit, keys.upper_limit) != (None, None):
        return "continuous"
    if _is_taken_as_factor(spec, name):
        return "categorical"
    if table.has_limits(first):
        return "continuous"
    if table.is_factor(first):
        return "categorical"
    values = table.numbers(first)[~table.is_missing(first)]
    if np.isin(values, (0, 1)).all():
        return "binary"
    has_variance = keys.imputation_weights or canonical(f"tau_imputation[{name}]") in map(canonical, spec.priors)
    has_two_values = len(values) >= _FEWEST_TO_SHOW_TWO_VALUES and len(np.unique(values)) == 2
    return "binary" if has_two_values and not has_variance else "continuous"


def _is_yes_or_no(table: Table, column: str) -> bool:
    try:
        return bool(np.isin(table.numbers(column, yes_no=True)[~table.is_missing(column)], (0, 1)).all())
    except InputError:
        return False


def _is_taken_as_factor(spec: ModelSpec, name: str) -> bool:
    """By the first formula that holds it."""
    side = next((side for side in right_sides(spec) if name in side.columns), RightSide(()))
    return any(v.function in FACTORS and _is_applied_to(v.tree, name) for v in _variables(side))


def _is_applied_to(node: ast.AST, name: str) -> bool:
    return isinstance(node, ast.Call) and any(Expression.of(first).column == name for first in node.args[:1])


def _nodes(spec: ModelSpec) -> list[ast.AST]:
    return [node for variable in variables_of(spec) for node in ast.walk(variable.tree)]


def _under(spec: ModelSpec, *functions: str) -> set[str]:
    """The covariates to which some formula applies one of these functions."""
    calls = [node for node in _nodes(spec) if isinstance(node, ast.Call) and Expression.of(node).function in functions]
    return {name for name in spec.covariates if any(_is_applied_to(call, name) for call in calls)}


def _divisors(spec: ModelSpec) -> set[str]:
    ratios = [node for node in _nodes(spec) if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div)]
    return {column for ratio in ratios for column in Expression.of(ratio.right).columns}


def _is_exact_and_positive(table: Table, name: str, keys: CovariateSpec) -> bool:
    """Only then does the log scale change the meaning of nothing that the user gave."""
    return not keys.errors and not np.any(table.censored_numbers((keys.observed or (name,))[0])[0] <= 0)


def _on_possible_scale(keys: CovariateSpec, values: Floats, censored_sides: Ints) -> CovariateSpec:
    """Linear, unless a normal model would pass a bound that all the values respect."""
    values = values[~np.isnan(values)]
    if not len(values) or values.min() <= 0 or not np.ptp(values):
        return keys
    mean, sd, logs = values.mean(), values.std(), np.log(values)
    is_lognormal = np.log(logs.std()) + logs.mean() < np.log(sd)  # by their likelihoods
    # Values under a detection limit reach further down than the readings show.
    passes_zero = mean < sd * (_WITHIN_REACH if is_lognormal or np.any(censored_sides < 0) else _NEAR)
    if values.max() < 1 and (passes_zero or 1 - mean < sd * _NEAR):
        return keys.replace(scale="logit")
    if _HIGH_PERCENTAGE < values.max() < 100 and 100 - mean < sd * _NEAR:
        return keys.replace(scale="logit", bounds=(0, 100))
    return keys.replace(scale="log" if passes_zero else "linear")


def _subject(spec: ModelSpec, table: Table, name: str, keys: CovariateSpec, holds_one_value: _GroupTest) -> str | None:
    """The coarsest of the model's groupings that has one value of the covariate for each group, as long data do."""
    if keys.imputation or keys.missingness or keys.validation or keys.imputation_weights or "berkson" in keys.errors:
        return None
    side = parse_formula(spec.formula)[1]
    columns = [effect.column for effect in side.effects if not effect.further]
    columns += side.residuals.further if side.residuals else ()
    columns += [other.subject for other in spec.covariates.values() if other.subject]
    groupings = {column: table.factor(column).codes for column in columns if not table.is_missing(column).any()}
    shared = [column for column, groups in groupings.items() if holds_one_value(table, name, keys, groups)]
    return min(shared, key=lambda column: groupings[column].max(), default=None)


def _is_read(table: Table, name: str, keys: CovariateSpec) -> Bools:
    return ~np.all([table.is_missing(column) for column in keys.observed or (name,)], axis=0)


def _stands_in_one_row(table: Table, name: str, keys: CovariateSpec, groups: Ints) -> bool:
    return is_read_once(_is_read(table, name, keys), groups)


def is_shared(table: Table, name: str, keys: CovariateSpec, groups: Ints) -> bool:
    """Whether a group's rows only repeat the covariate's readings."""
    readings = []
    for column in keys.observed or (name,):
        values = table.censored_numbers(column)[0] if keys.type == "continuous" else table.factor(column).codes
        readings.append(np.where(table.is_missing(column), np.nan, values))
    return agree_beyond_chance(readings, groups)


def agree_beyond_chance(columns: Sequence[Floats], groups: Ints) -> bool:
    """Whether each column's values agree within every group, and too often for chance."""
    log_chance = 0.0
    for column in columns:
        is_read = ~np.isnan(column)
        values, seen, of_group = column[is_read], groups[is_read], np.zeros(groups.max() + 1)
        of_group[seen] = values
        if np.any(of_group[seen] != values):
            return False
        if len(values):
            shares = np.unique(values, return_counts=True)[1] / len(values)
            log_chance += (len(seen) - len(np.unique(seen))) * np.log(np.sum(shares**2))
    return bool(log_chance < np.log(_CHANCE_AGREEMENT))
