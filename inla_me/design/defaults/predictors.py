"""Whatever the outcome model conditions on, an imputation model does too, unless it holds the outcome or a reading."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.defaults.kinds import is_shared
from inla_me.design.defaults.leaks import is_ended_by_events, readings_among
from inla_me.design.defaults.shapes import TAMING, has_long_tail
from inla_me.design.defaults.stand_in import StandIn
from inla_me.design.defaults.visits import Visits
from inla_me.errors import InputError
from inla_me.spec.expression import FACTORS, Expression
from inla_me.spec.formula import Effect, RightSide, Term, parse_formula

# The share of a column's spread that the other columns must leave unexplained.
_NEW = 1e-4
_MOST_FIXED_STRATA = 20
_FEWEST_IN_A_FIXED_STRATUM = 10
_GAPS_FOR_EFFECTS, _GAPS_FOR_SLOPES = 0.03, 0.2  # shares of a column


def default_side(stand_in: StandIn, name: str, earlier: Sequence[str]) -> RightSide:
    """Of the other true values it holds the `earlier` ones. The later ones will hold this one."""
    spec = stand_in.spec
    outcome, side = parse_formula(spec.formula)
    unknown = spec.covariates.keys() - set(earlier)
    given = [*side.terms, *(term for effect in side.effects for term in effect.terms)]
    terms = without(given, unknown)
    if spec.covariates[name].scale == "log":
        # A logarithm that is linear in another lognormal value would have no finite mean.
        terms = [tuple(stand_in.own_form(v.column) if v.column else v for v in term) for term in terms]
    entry = [outcome.entry] if outcome.entry and is_complete(stand_in, outcome.entry) else []
    offsets = [offset for offset in side.offsets if not is_ended_by_events(stand_in, offset)]
    strata = _strata(stand_in, name, side.strata)
    terms += without([*((_as_variable(variable),) for variable in (*offsets, *entry)), *strata.terms], unknown)
    # A transform can lose some of its columns, or go with the true value that it holds.
    transformed = [column for term in given for v in term if not v.column for column in v.columns]
    transformed = [column for column in transformed if column in spec.covariates or not _holds_dates(stand_in, column)]
    terms += [(stand_in.own_form(column),) for column in (*earlier, *transformed) if column not in unknown]
    if not spec.covariates[name].errors:
        terms = [tuple(_as_score(stand_in, variable) for variable in term) for term in terms]
    if spec.covariates[name].scale == "scores":
        terms += [(_score_of(term[0]),) for term in terms if len(term) == 1 and _has_outliers(stand_in, term[0])]
    leaking = leaking_columns(stand_in, name, terms)
    terms = [*without(terms, leaking), *((each,) for instead in leaking.values() for each in instead)]
    effects = usable(stand_in, name, [*side.effects, *strata.effects])
    effects = _worth_their_cost(stand_in, name, effects) if name in stand_in.shaped else effects
    return RightSide(independent(stand_in, name, terms, side.terms), (), effects)


def _holds_dates(stand_in: StandIn, column: str) -> bool:
    """Those under a transform give a length of time, and the calendar is no part of the model."""
    return column in stand_in.table and stand_in.table.has_dates(column)


def _score_of(variable: Expression) -> Expression:
    return Expression.parse(f"scores({variable.code})")


def _as_score(stand_in: StandIn, variable: Expression) -> Expression:
    """A true value on the scale of scores enters by its score, so that its tail has no hold on another model."""
    inside = variable.only_argument() if variable.function in TAMING else variable
    keys = stand_in.spec.covariates.get(inside.column or "")
    return _score_of(inside) if keys and keys.scale == "scores" else variable


def _has_outliers(stand_in: StandIn, variable: Expression) -> bool:
    """Of an exact column. Its scores then carry the relation in the other rows."""
    name = variable.column
    if name is None or name in stand_in.spec.covariates or name not in stand_in.table:
        return False
    values = stand_in.numbers(name)
    return values is not None and has_long_tail(values)


def _worth_their_cost(stand_in: StandIn, name: str, effects: tuple[Effect, ...]) -> tuple[Effect, ...]:
    """Random effects are most of a fit's work, and bear on the slopes only through the column's gaps."""
    units = stand_in.units(name)
    share = np.mean(np.bincount(units, stand_in.is_read(name)) == 0)
    if share < _GAPS_FOR_EFFECTS and name not in stand_in.spec.auxiliary:
        return ()
    if share >= _GAPS_FOR_SLOPES and stand_in.spec.covariates[name].type == "continuous":
        return effects
    return tuple(replace(effect, terms=((),), is_correlated=True) for effect in effects)


def leaking_columns(stand_in: StandIn, name: str, terms: Sequence[Term]) -> dict[str, list[Expression]]:
    """Those that would bring the covariate's readings or the outcome into its model, each with what can stand in."""
    variables = (variable for term in terms for variable in term if variable.function != "first")
    columns = list(dict.fromkeys(column for variable in variables for column in variable.columns))
    found: dict[str, list[Expression]] = {column: [] for column in readings_among(stand_in, name, columns)}
    if subject := stand_in.spec.covariates[name].subject:
        visits = Visits(stand_in, subject)
        for column in (column for column in columns if column not in found):
            if (instead := visits.stand_ins_for_means(column)) is not None:
                found[column] = instead
    return found


def _strata(stand_in: StandIn, name: str, variables: Sequence[Expression]) -> RightSide:
    """A factor; or where they are many or small, as matched sets are, a random intercept."""
    columns = [variable.column for variable in variables if variable.column]
    if columns and len(columns) == len(variables):
        count, holders = stand_in.groups(*columns).max() + 1, stand_in.units(name).max() + 1
        if count > min(_MOST_FIXED_STRATA, holders / _FEWEST_IN_A_FIXED_STRATUM):
            return RightSide((), (), (Effect("iid", columns[0], tuple(columns[1:])),))
    factors = [
        each if each.function in (*FACTORS, "cut") else Expression.parse(f"C({each.code})") for each in variables
    ]
    return RightSide((*((factor,) for factor in factors), tuple(factors)))


def is_complete(stand_in: StandIn, variable: Expression) -> bool:
    return bool(variable.columns) and not any(stand_in.table.is_missing(name).any() for name in variable.columns)


def _as_variable(expression: Expression) -> Expression:
    return expression if expression.column or expression.function else Expression.parse(f"I({expression.code})")


def without(terms: Iterable[Term], columns: Collection[str]) -> list[Term]:
    """What is left of each term when the variables that hold these columns are taken out."""
    return [tuple(v for v in term if not any(column in columns for column in v.columns)) for term in terms]


def independent(stand_in: StandIn, name: str, terms: Iterable[Term], known: Sequence[Term] = ()) -> tuple[Term, ...]:
    """An intercept, and the terms that each add to those before them. The `known` ones are independent by row."""
    distinct: dict[frozenset[Expression], Term] = {}
    for term in [(), *terms]:
        if all(_can_be_averaged(stand_in, name, variable) for variable in term):
            distinct.setdefault(frozenset(term), term)
    subject = stand_in.spec.covariates[name].subject
    kept = [term for term in distinct.values() if not term or (term in known and not subject)]
    doubtful = sorted((term for term in distinct.values() if term not in kept), key=len)
    try:
        basis = _new_directions(stand_in.matrix(kept, subject), None) if doubtful else None
        for term in doubtful:
            columns = stand_in.matrix([(), term], subject)[:, 1:]
            new = _new_directions(columns, basis)
            # The design drops what is redundant among a subject's means; by row, every column must count.
            if new.shape[1] and (subject or new.shape[1] == columns.shape[1] or _adds_fully(stand_in, kept, term)):
                basis = new if basis is None else np.hstack([basis, new])
                kept.append(term)
    except InputError:
        pass  # The data have a fault. Building the design will name it in the user's terms.
    return tuple(sorted((term for term in distinct.values() if term in kept), key=len))


def _can_be_averaged(stand_in: StandIn, name: str, variable: Expression) -> bool:
    """Over a subject's rows. A smooth cannot, nor a transform of a true value."""
    exact = [column for column in variable.columns if column not in stand_in.spec.covariates]
    return (variable.function != "s" and len(exact) == len(variable.columns)) or stand_in.is_constant(name, *exact)


def _adds_fully(stand_in: StandIn, kept: Sequence[Term], term: Term) -> bool:
    """An interaction has fewer columns beside its main effects than alone."""
    columns = stand_in.matrix([*kept, term])[:, 1:]
    return _new_directions(columns, None).shape[1] == columns.shape[1]


def _new_directions(columns: Floats, basis: Floats | None) -> Floats:
    """An orthonormal basis of what the columns hold beyond a constant and `basis`."""
    centred = columns - columns.mean(axis=0)
    varies = np.ptp(columns, axis=0) > 1e-12 * np.abs(columns).max(axis=0)
    centred = centred[:, varies] / np.linalg.norm(centred[:, varies], axis=0)
    if basis is not None:
        centred -= basis @ (basis.T @ centred)
    squares, directions = np.linalg.eigh(centred.T @ centred)
    is_new = squares > _NEW**2
    return centred @ (directions[:, is_new] / np.sqrt(squares[is_new]))


def usable(stand_in: StandIn, name: str, effects: Iterable[Effect]) -> tuple[Effect, ...]:
    """The random effects that the covariate's residual can be told apart from, with their slopes on exact columns."""
    keys, last_holder = stand_in.spec.covariates[name], stand_in.units(name).max()
    by_groups: dict[Effect, list[Effect]] = {}
    for effect in dict.fromkeys(effects):
        by_groups.setdefault(Effect(effect.kind, effect.column, effect.further), []).append(effect)

    def is_usable(effect: Effect) -> bool:
        groups = stand_in.groups(*effect.columns)
        if not stand_in.is_constant(name, *effect.columns):
            return False
        return (
            effect.kind != "iid" if groups.max() == last_holder else not is_shared(stand_in.table, name, keys, groups)
        )

    def with_slopes(effect: Effect, given: Sequence[Effect]) -> Effect:
        slopes = [term for each in given for term in each.terms]
        slopes = without(slopes, {*stand_in.spec.covariates, *keys.observed})
        terms = tuple(dict.fromkeys([(), *slopes])) if not keys.subject else ((),)
        is_correlated = len(terms) == 1 or (len(given) == 1 and given[0].is_correlated)
        return replace(effect, terms=terms, is_correlated=is_correlated)

    return tuple(with_slopes(effect, given) for effect, given in by_groups.items() if is_usable(effect))
