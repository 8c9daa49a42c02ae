"""Each row's true covariate values, and the random effects, as frames."""

import numpy as np
import pandas as pd
from scipy import special

from inla_me.arrays import Floats, Ints
from inla_me.design.types import TrueValue
from inla_me.integrate.conditional import Conditional
from inla_me.integrate.likelihood import draw_slices, effects_at
from inla_me.integrate.pieces import BlockPiece
from inla_me.integrate.support import has_cheap_integrals
from inla_me.results.census import mean_reading
from inla_me.results.joint import JointDraws, affordable_draws, numerics, over_fitted_rows, parameters_and_effects
from inla_me.results.result import Result
from inla_me.results.summary import STATISTICS, describe_draws, interval_scores
from inla_me.threads import map_in_threads

# With many rows the parameters are nearly known, so few draws of them suffice.
_CELLS = 1.2e5
_FEWEST_DRAWS = 8
_FEWEST_DRAWS_WITH_EFFECTS = 200
_FEWEST_POINTS = 128
_SAMPLED_CELLS = 5e6
_FEWEST_SAMPLED = 400


def _stack(frames: list[pd.DataFrame], columns: list[str]) -> pd.DataFrame:
    return pd.concat(frames, ignore_index=True)[columns] if frames else pd.DataFrame(columns=columns)


def has_reading(true: TrueValue) -> np.ndarray:
    """One that lay past a limit does not count."""
    is_read = ~np.isnan(true.readings) & (True if true.sides is None else true.sides == 0)
    holder = true.parts[0].index  # a subject's reading serves all of its rows
    return np.bincount(holder, is_read.any(axis=1))[holder] > 0


def _is_integrated(result: Result) -> bool:
    return not (result.posterior.field_draws or result.design.unrolled) and has_cheap_integrals(result.design)


def _conditional(result: Result) -> tuple[Conditional, Floats, dict[int, Floats]]:
    fewest = _FEWEST_DRAWS_WITH_EFFECTS if result.design.effects else _FEWEST_DRAWS
    count = affordable_draws(result, result.design.row_count, _CELLS, fewest)
    values, effects = parameters_and_effects(result, count, result.seed)
    return Conditional(result.design, values, effects), values, effects


def _sampled(result: Result, covariates: list[TrueValue]) -> list[Floats]:
    """Draws of the rows that are not known, shape (draws, those rows)."""
    rows = [np.isnan(np.asarray(true.known)) for true in covariates]

    def draw(joint: JointDraws, _: np.random.Generator) -> list[Floats]:
        return [joint.true_value(true)[:, open] for true, open in zip(covariates, rows, strict=True)]

    count = affordable_draws(result, result.design.row_count, _SAMPLED_CELLS, _FEWEST_SAMPLED)
    return [np.vstack(each) for each in zip(*over_fitted_rows(result, count, result.seed, draw), strict=True)]


def true_values_frame(result: Result, level: float) -> pd.DataFrame:
    scores, tables = interval_scores(level), []
    continuous = [true for true in result.design.true_values if not true.categories]
    is_integrated = _is_integrated(result)
    found: list[Floats] = []
    if continuous:
        with numerics():
            found = _integrated(result, continuous, scores) if is_integrated else _sampled(result, continuous)
    for true, each in zip(continuous, found, strict=True):
        assert true.known is not None
        is_open, numbers = np.isnan(true.known), np.outer(true.known, [1, 0, 1, 1, 1])
        numbers[is_open] = each[is_open] if is_integrated else describe_draws(each, level).to_numpy()
        table = pd.DataFrame(numbers, columns=STATISTICS)
        table["covariate"], table["row"] = true.name, result.row_labels
        table["reading"] = mean_reading(result.problem, true)
        table["imputed"] = ~has_reading(true) & is_open
        tables.append(table)
    return _stack(tables, ["covariate", "row", "reading", "imputed", *STATISTICS])


def _integrated(result: Result, continuous: list[TrueValue], scores: Floats) -> list[Floats]:
    """Each data row's statistics, from weighted points that cover its distribution evenly."""
    conditional, values, effects = _conditional(result)
    likelihood, repeats = conditional.likelihood, max(8, _FEWEST_POINTS // len(values))
    lowered, clusters = likelihood.cases.design.true_values, likelihood.cluster_of_row
    first_cases = np.unique(likelihood.unit_of_case, return_index=True)[1]
    shares = likelihood.unit_weights(values, effects) if likelihood.is_mixture else None

    def points(piece: BlockPiece) -> Floats:
        """The weights, then each covariate's values: shape (1 + covariates, units, points)."""
        rng, cases = np.random.default_rng([result.seed, 3]), first_cases[piece.units]
        fields, weights = conditional.weighted_points(piece, values, effects, repeats, rng)
        found = [weights if shares is None else weights * shares[:, piece.units]]
        for own, *shared in (true.parts for true in lowered):
            found.append(
                sum((effects[t.field][:, t.index[cases]] * t.weight[cases] for t in shared), fields[own.field])
            )
        shape = (repeats, len(values), len(cases))
        return np.array([np.broadcast_to(each, shape).reshape(-1, len(cases)).T for each in found])

    def describe(weights: Floats, *latents: Floats) -> Floats:
        return np.array(
            [_statistics(t.to_user_units(x), weights, scores) for t, x in zip(continuous, latents, strict=True)]
        )

    tables = np.empty((len(continuous), int(clusters.max()) + 1, len(STATISTICS)))
    if shares is None:
        described = map_in_threads(lambda piece: describe(*points(piece)), likelihood.blocks)
        tables[:, np.concatenate([piece.units for piece in likelihood.blocks])] = np.concatenate(described, axis=1)
    else:
        by_case = np.empty((1 + len(continuous), likelihood.unit_count, repeats * len(values)), dtype=np.float32)
        for piece in likelihood.blocks:
            by_case[:, piece.units] = points(piece)
        for rows, cases in _by_case_count(likelihood.cases.first, likelihood.unit_count):
            tables[:, rows] = describe(*by_case[:, cases].reshape(len(by_case), len(rows), -1).astype(float))
    return list(tables[:, clusters])


def _by_case_count(first: Ints, total: int) -> list[tuple[Ints, Ints]]:
    """Rows with equally many cases, and those cases."""
    counts = np.diff(first, append=total)
    groups = [(np.flatnonzero(counts == count), count) for count in np.unique(counts)]
    return [
        (rows[at], first[rows[at], None] + np.arange(count))
        for rows, count in groups
        for at in draw_slices(len(rows), 64 * count)
    ]


def _statistics(points: Floats, weights: Floats, scores: Floats) -> Floats:
    """Of each row of weighted points."""
    order = np.argsort(points, axis=1)
    points, weights = (
        np.take_along_axis(points, order, axis=1),
        np.take_along_axis(np.nan_to_num(weights), order, axis=1),
    )
    weights /= weights.sum(axis=1, keepdims=True)
    mean, below, rows = np.vecdot(weights, points), np.cumsum(weights, axis=1) - weights / 2, np.arange(len(points))
    statistics = [mean, np.sqrt(np.vecdot(weights, (points - mean[:, None]) ** 2))]
    for share in special.ndtr(scores):
        above = np.clip(np.sum(below < share, axis=1), 1, points.shape[1] - 1)
        start, end = below[rows, above - 1], below[rows, above]
        along = np.clip((share - start) / np.maximum(end - start, 1e-300), 0, 1)
        statistics.append(points[rows, above - 1] * (1 - along) + points[rows, above] * along)
    return np.column_stack(statistics)


def _probabilities(result: Result, categorical: list[TrueValue]) -> list[Floats]:
    """Each of shape (rows, categories)."""
    found = [1.0 * (np.asarray(t.known)[:, None] == np.arange(len(t.categories))) for t in categorical]
    if not _is_integrated(result):
        for table, true, draws in zip(found, categorical, _sampled(result, categorical), strict=True):
            shares = [np.mean(draws == code, axis=0) for code in range(len(true.categories))]
            table[np.isnan(np.asarray(true.known))] = np.column_stack(shares)
        return found
    conditional, values, effects = _conditional(result)
    likelihood, cases = conditional.likelihood, conditional.likelihood.cases
    slices = draw_slices(len(values), likelihood.size)
    weights = np.sum(
        [likelihood.unit_weights(values[at], effects_at(effects, at)).sum(axis=0) for at in slices], axis=0
    )
    for table, true in zip(found, categorical, strict=True):
        places = cases.rows * table.shape[1] + cases.categories[true.parts[0].field]
        table.flat = np.bincount(places, weights[likelihood.unit_of_case] / len(values), table.size)
    return found


def categories_frame(result: Result) -> pd.DataFrame:
    categorical, frames = [true for true in result.design.true_values if true.categories], []
    with numerics():
        probabilities = _probabilities(result, categorical) if categorical else []
    for true, table in zip(categorical, probabilities, strict=True):
        columns = {
            "covariate": true.name,
            "row": result.row_labels.repeat(table.shape[1]),
            "imputed": (~has_reading(true) & np.isnan(np.asarray(true.known))).repeat(table.shape[1]),
            "category": np.tile(true.categories, len(table)),
            "probability": table.ravel(),
        }
        frames.append(pd.DataFrame(columns))
    return _stack(frames, ["covariate", "row", "imputed", "category", "probability"])


def effects_frame(result: Result, level: float) -> pd.DataFrame:
    count = affordable_draws(result, result.design.row_count, _SAMPLED_CELLS, _FEWEST_DRAWS_WITH_EFFECTS)
    frames = []
    for at, draws in parameters_and_effects(result, count, result.seed)[1].items():
        field = result.design.fields[at]
        # A shared Berkson error is part of the true values, and a smooth's or a matched set's means nothing alone.
        if not field.name.startswith(("berkson[", "sets[")) and field.kind != "smooth":
            names = field.parts or (field.name,)
            frames += [
                describe_draws((draws * field.scale)[:, part :: len(names)], level).assign(
                    effect=name, level=field.labels
                )
                for part, name in enumerate(names)
            ]
    return _stack(frames, ["effect", "level", *STATISTICS])
