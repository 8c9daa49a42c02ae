"""Rewrites what is not a latent Gaussian model as it stands, or names what cannot be rewritten.

Three things need an approximation that depends on the posterior. R refines each, by fitting again until they settle:

- A value that is known only to lie past a limit gets a normal pseudo-reading, which gives its posterior the mean and
  the variance that the limit would (expectation propagation).
- A random slope times a true value, `b * x`, is expanded to first order: `b * m + mean(b) * (x - m)`, where the anchor
  `m` is what the readings alone say of `x`. Pseudo-readings of `b` and `x` stand for the rest of the product.
- The gaps between the cuts of an ordinal outcome get pseudo-readings too; see ordinal.py.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from inla_me.arrays import Floats, Ints
from inla_me.design.types import Design, Element, Field, FieldTerm, Level, LevelKind, Predictor, Product
from inla_me.distributions import GAUSSIAN, Response
from inla_me.engines.rinla.ordinal import with_ordinal_as_binomial

# The precision of an exact reading and of a copy, in units of the covariate's SD. Rounding noise grows with
# it: the paper's 1e12 in raw units drowns the likelihood, and 1e8 spoils a finely stepped Hessian.
EXACT_PRECISION = 1e6
ABSENT = -1  # the index of a term in the rows that lack it
# The pseudo-reading for a standard normal value that lies past its mean: how far past, and its precision.
_FIRST_PSEUDO_READING = (1.25, 1.75)
FAINTEST_PRECISION = 1e-4  # of a pseudo-reading that is only to tilt a posterior
_NOISE_DRAWS = 16
ONE = "one"  # the name of a field that is 1


@dataclass(frozen=True)
class Lowered:
    """The only products left are random slopes on true values, each as (slope, true value)."""

    design: Design
    anchors: dict[int, Floats]  # by field


def cannot_fit(design: Design) -> str | None:
    if categorical := [true.name for true in design.true_values if true.categories]:
        return f"the missing or misclassified categorical covariate {categorical[0]!r}"
    if scored := [true.name for true in design.true_values if true.linear_scale == "scores"]:
        return f"`scale: scores` for {scored[0]!r}"
    if design.completed_outcome:
        return "auxiliary columns for gaps in the outcome"
    if design.derived:
        return design.derived[0].feature
    if design.sampling:
        return "a survey's design"
    for level in design.levels:
        family = level.family
        if level.further or not family.inla_likelihood:
            return f"the {family.label} " + (f"distribution of {level.covariate!r}" if level.covariate else "outcome")
        for product in level.predictor.products:
            if product.features or (len(product.elements) > 1 and not _as_slope(design, product)):
                return f"the term {product.label}"
    return None


def lower(design: Design, start: Floats) -> Lowered:
    """`start` has a value for every parameter."""
    design = with_ordinal_as_binomial(design, start)
    design = _with_limits(_with_censored_values_as_fields(_with_constants_as_a_field(design)))
    slopes = [(level, p) for level in design.levels for p in level.predictor.products if len(p.elements) > 1]
    anchors = _anchors(design, start) if slopes else {}
    levels = [replace(level, predictor=_expanded(design, level.predictor, anchors)) for level in design.levels]
    for at in dict.fromkeys(each.field for _, product in slopes for each in product.elements):
        response = Response(anchors[at], np.full(len(anchors[at]), FAINTEST_PRECISION))
        levels.append(_reading_of("correction", design, at, np.arange(len(anchors[at])), response))
    return Lowered(replace(design, levels=tuple(levels)), anchors)


def _reading_of(kind: LevelKind, design: Design, field: int, elements: Ints, response: Response) -> Level:
    """Each of its rows is labelled with a data row that holds the element."""
    rows, ones = np.zeros(design.fields[field].size, dtype=int), np.ones(len(elements))
    for level in design.levels:
        for each in (each for p in level.predictor.all_products for each in p.elements if each.field == field):
            rows[each.at[each.at != ABSENT]] = level.rows[each.at != ABSENT]
    predictor = Predictor(0 * ones, np.empty((len(ones), 0)), (), (FieldTerm(field, elements, ones),))
    return Level(kind, None, GAUSSIAN, response, predictor, rows[elements])


def _with_constants_as_a_field(design: Design) -> Design:
    """In `center(x)` one coefficient multiplies a true value and a constant. Only copies can share a coefficient."""
    if all(product.elements for level in design.levels for product in level.predictor.products):
        return design
    at, levels = len(design.fields), []
    for level in design.levels:
        products, first = level.predictor.products, np.zeros(len(level.rows), dtype=int)
        ones = [FieldTerm(at, first, each.weight, each.parameter) for each in products if not each.elements]
        terms, others = (*level.predictor.terms, *ones), tuple(each for each in products if each.elements)
        levels.append(replace(level, predictor=replace(level.predictor, terms=terms, products=others)))
    design = replace(design, fields=(*design.fields, Field(ONE, "latent", 1, 1.0, 1.0)), levels=tuple(levels))
    pin = _reading_of("validation", design, at, np.arange(1), Response(np.ones(1), np.ones(1)))
    return replace(design, levels=(*levels, replace(pin, exact=True)))


def _with_censored_values_as_fields(design: Design) -> Design:
    """A noisy reading past a limit becomes one more unknown, with a bound. It stays in its level, for the precision."""
    fields, levels = list(design.fields), list[Level]()
    for level in design.levels:
        if level.response.side is None:
            levels.append(level)
            continue
        home = next(at for at, other in enumerate(levels) if _is_source(other, level))
        source, limit, side = levels[home], level.response.value, level.response.side
        places = np.flatnonzero(np.isin(_keys(design, source), _keys(design, level)))
        index, value = np.full(len(source.rows), ABSENT), source.response.value.copy()
        index[places], value[places] = np.arange(len(places)), 0.0
        term = FieldTerm(len(fields), index, -1.0 * (index != ABSENT))
        bounds = np.array([np.where(side > 0, limit, -np.inf), np.where(side < 0, limit, np.inf)])
        name = f"censored[{level.covariate or 'outcome'}]"
        fields.append(Field(name, "latent", len(places), 1.0, float(limit.mean()), bounds=bounds))
        predictor = replace(source.predictor, terms=(*source.predictor.terms, term))
        levels[home] = replace(source, response=replace(source.response, value=value), predictor=predictor)
    return replace(design, fields=tuple(fields), levels=tuple(levels))


def _is_source(level: Level, censored: Level) -> bool:
    return (level.kind, level.covariate, level.columns) == (censored.kind, censored.covariate, censored.columns)


def _keys(design: Design, level: Level) -> Ints:
    return level.rows + design.row_count * (0 if level.column_index is None else level.column_index)


def _with_limits(design: Design) -> Design:
    """One more level for each bounded field. As in a censored level, its response holds the limits and their sides."""
    levels = list(design.levels)
    for at, field in enumerate(design.fields):
        if field.bounds is None:
            continue
        (low, high), bounded = field.bounds, np.flatnonzero(np.isfinite(field.bounds).any(axis=0))
        side, ones = np.where(np.isfinite(low), 1.0, -1.0)[bounded], np.ones(len(bounded))
        response = Response(np.where(np.isfinite(low), low, high)[bounded], ones, side=side)
        levels.append(_reading_of("limit", design, at, bounded, response))
    return replace(design, levels=tuple(levels))


def first_response(level: Level) -> Response:
    """As R-INLA first gets it."""
    response, (distance, precision) = level.response, _FIRST_PSEUDO_READING
    if response.side is None:
        return response
    return replace(response, value=response.value + distance * response.side, weight=precision * response.weight)


def _as_slope(design: Design, product: Product) -> tuple[Element, Element] | None:
    slopes = [each for each in product.elements if design.fields[each.field].is_effect]
    values = [each for each in product.elements if design.fields[each.field].kind == "latent"]
    is_slope = product.parameter is None and len(product.elements) == 2 and slopes and values
    return (slopes[0], values[0]) if is_slope else None


def _expanded(design: Design, predictor: Predictor, anchors: dict[int, Floats]) -> Predictor:
    terms, products = list(predictor.terms), []
    for product in predictor.products:
        if pair := _as_slope(design, product):
            terms.append(FieldTerm(*pair[0], product.weight * anchors[pair[1].field][pair[1].at]))
            products.append(replace(product, elements=pair))
        else:
            terms.append(FieldTerm(*product.elements[0], product.weight, product.parameter))
    return replace(predictor, terms=tuple(terms), products=tuple(products))


def _readings(design: Design, start: Floats) -> tuple[sparse.csr_array, Floats]:
    """The normal levels of the covariates with no random effects, as a least-squares problem in the latent values."""
    edges = np.cumsum([0, *(field.size for field in design.fields)])
    matrices, targets = [1e-4 * sparse.eye_array(edges[-1])], [np.zeros(edges[-1])]
    for level in (each.take(each.observed) for each in design.levels[1:] if each.family.kernel == "gaussian"):
        predictor, response, rows = level.predictor, first_response(level), np.arange(len(level.rows))
        matrix = sparse.csr_array((len(rows), edges[-1]))
        for term in (term for term in predictor.terms if not design.fields[term.field].is_effect):
            weight = term.weight * (1.0 if term.parameter is None else start[term.parameter])
            matrix += sparse.csr_array((weight, (rows, edges[term.field] + np.maximum(term.index, 0))), matrix.shape)
        precision = response.weight * np.prod(start[list(level.parameters)]) * (EXACT_PRECISION if level.exact else 1)
        root = np.sqrt(np.minimum(precision, EXACT_PRECISION))
        matrices.append(sparse.diags_array(root) @ matrix)
        targets.append(
            root * (response.value - predictor.offset - predictor.columns @ start[list(predictor.parameters)])
        )
    return sparse.vstack(matrices, format="csr"), np.concatenate(targets)


def _solved(design: Design, matrix: sparse.csr_array, targets: Floats) -> dict[int, Floats]:
    from scipy.sparse.linalg import splu

    found = splu(sparse.csc_array(matrix.T @ matrix)).solve(matrix.T @ targets)
    return dict(enumerate(np.split(found, np.cumsum([field.size for field in design.fields])[:-1])))


def _anchors(design: Design, start: Floats) -> dict[int, Floats]:
    return _solved(design, *_readings(design, start))


def variances_given_readings(lowered: Design, start: Floats) -> dict[int, Floats]:
    """Of the latent values, roughly: least squares on pure noise has their spread."""
    matrix = _readings(lowered, start)[0]
    noise = np.random.default_rng(0).standard_normal((matrix.shape[0], _NOISE_DRAWS))
    return {at: np.mean(each**2, axis=1) for at, each in _solved(lowered, matrix, noise).items()}
