"""Reads a sampling design, and notices `weights` that were meant as one or as known errors."""

import re
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from inla_me.arrays import Floats, Ints
from inla_me.design.draft import FitDraft
from inla_me.design.replicate_weights import read_replicates
from inla_me.design.sampling import Sampling
from inla_me.design.types import Level
from inla_me.errors import InputError

_FEW_DEGREES_OF_FREEDOM = 10
_LIKE_SAMPLING = re.compile(
    r"sa?mp|surv|svy|design|^i?pw(?:t|gt|eight)?s?$|ipt?w|^wt(?:mec|int|saf|dr|pf)|fi?na?lw", re.I
)
_LIKE_ERRORS = re.compile(r"(?:^|[_. ])(?:se|sei|sd|vi|var|variance|stderr|err|error|sigma)(?:$|[_. ])", re.I)
_LIKE_INVERSE = re.compile(r"inv|prec", re.I)
_CLEAR = 3.5  # standard errors


def read_survey(draft: FitDraft) -> Sampling | None:
    """Once every level has been added."""
    keys = draft.spec.survey
    if keys is None:
        return None
    for effect in (field for field in draft.fields if field.is_effect):
        raise InputError(
            f"`survey` cannot be combined with {effect.name}: a random effect or a matched set ties rows together. "
            "Name groups under `survey.cluster`, write ns() for a curve, or remove `survey`."
        )
    unit, weight = _units(draft), sampling_weights(draft)
    stratum = _groups(draft, keys.strata, "strata") if keys.strata else np.zeros(len(unit), dtype=int)
    within = _groups(draft, keys.cluster, "cluster") if keys.cluster else unit
    first = np.unique(unit, return_index=True)[1]
    for column, values in ((keys.weights, weight), (keys.strata, stratum), (keys.cluster, within)):
        if column and (differs := values != values[first][unit]).any():
            draft.table.refuse(column, differs, "Under `survey` it must be the same in all the rows of a subject.")
    # Surveys often number their clusters afresh in each stratum.
    _, leaders, cluster = np.unique(stratum * (within.max() + 1) + within, return_index=True, return_inverse=True)
    sampling = Sampling(unit, weight * weight[first].sum() / np.sum(weight[first] ** 2), cluster, stratum[leaders])
    if keys.replicate_weights:
        sampling = replace(sampling, replicates=read_replicates(draft, keys, unit))
    _describe(draft, sampling)
    return sampling


def _units(draft: FitDraft) -> Ints:
    rows, ties = draft.all_rows, sparse.eye_array(len(draft.table), format="csr")
    for index in (true.parts[0].index for true in draft.true_values.values()):
        _, first, member = np.unique(index, return_index=True, return_inverse=True)
        ties = ties + sparse.csr_array((np.ones(len(rows)), (rows, first[member])), shape=ties.shape)
    return np.asarray(csgraph.connected_components(ties, directed=False)[1], dtype=int)


def sampling_weights(draft: FitDraft) -> Floats:
    column = draft.spec.survey.weights if draft.spec.survey else None
    if column is None:
        return np.ones(len(draft.table))
    weight = draft.table.numbers(column)
    if (bad := ~(weight >= 0)).any():
        draft.table.refuse(column, bad, "A sampling weight must be a number, 0 or more. Give 0 to leave a row out.")
    if not weight.any():
        raise InputError(f"The sampling weight {column!r} is 0 in every row. Check its column.")
    return weight / weight.max()


def _groups(draft: FitDraft, column: str, key: str) -> Ints:
    if (missing := draft.table.is_missing(column)).any():
        draft.table.refuse(column, missing, f"Every row needs its `survey.{key}`. Fill it in, or drop those rows.")
    return np.unique(draft.table.factor(column).codes, return_inverse=True)[1]


def _describe(draft: FitDraft, sampling: Sampling) -> None:
    sizes, freedom = np.bincount(sampling.stratum), sampling.freedom
    if freedom < 1:
        raise InputError(
            "No stratum of the survey has two clusters, so the sampling variance cannot be estimated. "
            "Check that `strata` and `cluster` are not swapped, or merge strata."
        )
    keys = draft.spec.survey
    is_survey = bool(keys and (keys.weights or keys.strata))
    if sampling.replicates:
        draft.notes.append(
            f"Intervals reflect the survey's {sampling.replicates.changes.shape[1]:,} replicate weights, which leave "
            f"{freedom:,} degrees of freedom."
        )
    elif is_survey:
        draft.notes.append(
            f"Intervals reflect the survey's design: {sizes.sum():,} clusters in {len(sizes):,} "
            f"{'strata' if sizes[1:].any() else 'stratum'}, which leave {freedom:,} degrees of freedom."
        )
    else:
        units = "clusters" if sizes.sum() < len(sampling.unit) else "independent rows"
        draft.notes.append(f"Intervals are robust: they come from the sandwich variance of {sizes.sum():,} {units}.")
    if left_out := int(np.sum(sampling.weight == 0)):
        draft.notes.append(f"{left_out:,} rows have a sampling weight of 0. They count only towards the design.")
    if lonely := int(np.sum(sizes == 1)):
        draft.warnings.append(
            f"{lonely:,} of the survey's strata have a single cluster. Each is compared with the mean of all clusters, "
            "which tends to widen intervals. Merge such strata with similar ones."
        )
    if freedom < _FEW_DEGREES_OF_FREEDOM:
        subject = "The survey's design" if is_survey else "The robust variance"
        draft.warnings.append(
            f"{subject} has only {freedom} degrees of freedom, so the widths of the intervals are rough."
        )


def check_weights(draft: FitDraft, outcome: Level) -> None:
    """`weights` are precisions, but other programs give that name to sampling weights or to known errors."""
    column = draft.spec.weights
    if column is None:
        return
    as_sampling = f"sampling weights, write `survey: {{weights: {column}}}` in its place"
    as_errors = "known errors of the outcome, give their SDs as `outcome_sd` in its place"
    slope, se = _power_of_variance(draft, outcome.take(outcome.observed))
    # Error in a covariate, or a random effect, adds to the rough residuals whatever the weight.
    is_plain = not (outcome.predictor.terms or outcome.predictor.products)
    if slope > _CLEAR * se:
        doubt = f"the outcome scatters more where {column!r} is large. If it holds {as_errors}"
    elif _LIKE_ERRORS.search(column) and not _LIKE_INVERSE.search(column):
        doubt = f"{column!r} is named like an error. If it holds {as_errors}"
    elif _LIKE_SAMPLING.search(column) and slope > -1 + 2 * se and not draft.spec.survey:
        doubt = f"{column!r} is named like a survey's. If it holds {as_sampling}"
    elif is_plain and slope > -1 + _CLEAR * se and slope > -0.7:
        doubt = (
            f"the outcome's variance is not inversely proportional to {column!r}. If it holds {as_sampling}; "
            f"if it comes from {as_errors}"
        )
    else:
        draft.notes.append(f"`weights` are taken as relative precisions. For {as_sampling}; for {as_errors}.")
        return
    draft.warnings.append(f"`weights` are taken as relative precisions, but {doubt}.")


def _power_of_variance(draft: FitDraft, level: Level) -> tuple[float, float]:
    """The power of the weight that the residual variance goes with, and its standard error. Precisions have -1."""
    starts, predictor = np.array([parameter.start for parameter in draft.registry.parameters]), level.predictor
    residuals = level.response.value - predictor.offset - predictor.columns @ starts[list(predictor.parameters)]
    for term in predictor.terms:
        if (guess := draft.fields[term.field].start) is not None:
            residuals -= (1.0 if term.parameter is None else starts[term.parameter]) * term.weight * guess[term.index]
    if predictor.terms or predictor.products:
        residuals -= np.average(residuals, weights=level.response.weight)
    along = np.log(level.response.weight) - np.log(level.response.weight).mean()
    if len(along) < 10 or np.ptp(along) < 1e-9 or not residuals.any():
        return -1.0, np.inf
    sizes = np.log(residuals**2 + 1e-4 * np.median(residuals**2) + 1e-300)
    return float(along @ sizes / (along @ along)), float(sizes.std() / np.linalg.norm(along))
