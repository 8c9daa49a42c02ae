"""The columns from which a covariate is calibrated, and those by which its donors are matched."""

from collections.abc import Iterator, Sequence

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.design.defaults.predictors import default_side
from inla_me.design.defaults.stand_in import StandIn
from inla_me.design.outcomes.partial_likelihood import RiskSets, sums_by
from inla_me.design.types import Design, Level
from inla_me.distributions.survival import events
from inla_me.opinion.covariate import Covariate


def standardised(parts: Sequence[Floats]) -> Floats:
    """The columns that vary, after a constant."""
    columns = np.column_stack(parts)
    centred, sds = columns - columns.mean(axis=0), columns.std(axis=0)
    varies = sds > 1e-10 * np.abs(columns).max(axis=0)
    return np.column_stack([np.ones(len(columns)), centred[:, varies] / sds[varies]])


def with_means(columns: Floats) -> Floats:
    """Each column's mean in place of its NaNs."""
    return np.where(np.isnan(columns), np.nanmean(columns, axis=0), columns)


def others_in_group(values: Floats, groups: Ints) -> Floats:
    """The mean of a group's other members, drawn a little towards the mean of all. NaN counts for nothing."""
    is_known = ~np.isnan(values)
    centred, size = np.nan_to_num(values - np.nanmean(values, axis=0)), groups.max() + 1
    counts = sums_by(groups, is_known, size)[groups] - is_known
    return (sums_by(groups, centred, size)[groups] - centred) / (counts + 1)


def exact_predictors(stand_in: StandIn, covariate: Covariate) -> tuple[Floats, list[Ints]]:
    """What a default imputation model would hold, whatever the user wrote: exact columns, and groups of holders."""
    side = default_side(stand_in, covariate.name, ())
    groupings = []
    for effect in side.effects:
        groups = np.empty(covariate.size, dtype=int)
        groups[covariate.of_row] = stand_in.groups(*effect.columns)
        groupings.append(groups)
    return standardised([covariate.by_holder(stand_in.matrix(side.terms))]), groupings


def donor_predictors(design: Design, covariate: Covariate, groupings: Sequence[Ints]) -> Floats:
    """The outcome, and the columns of the covariate's own imputation model. NaN where a holder has no outcome."""
    outcomes = [level for level in design.levels if level.kind == "outcome" and level.family.is_survival]
    by_row = np.column_stack([each for level in outcomes or [design.outcome] for each in outcome_summaries(level)])
    by_row = np.hstack([by_row, *(by_row * moderator[:, None] for moderator in _moderators(design, covariate))])
    has_outcome = ~np.isnan(by_row[:, 0])
    sums = sums_by(covariate.of_row[has_outcome], by_row[has_outcome], covariate.size)
    counts = np.bincount(covariate.of_row, has_outcome)[:, None]
    means = sums / counts
    parts = [means, *(others_in_group(means, groups) for groups in groupings)]
    parts += [sums, 1.0 * counts] if counts.max() > 1 else []
    imputations = (x for x in design.levels if (x.kind, x.covariate) == ("imputation", covariate.name))
    return np.hstack([*parts, *(level.predictor.columns for level in imputations)])


def outcome_summaries(level: Level) -> Iterator[Floats]:
    """For survival, the event and the Nelson-Aalen hazard (White and Royston 2009)."""
    response, family = level.response, level.family
    if family.is_survival:
        risks, hazard = RiskSets(response.take(level.observed)), np.full(len(level.rows), np.nan)
        at_risk = risks.at_risk(np.ones((len(level.observed), 1)))[:, 0]
        hazard[level.observed] = risks.while_at_risk(risks.counts / at_risk)
        yield from (hazard, events(response))
        return
    yield response.value / response.weight if family.takes_trials else response.value
    if family.link != "identity" and np.ptp(offset := level.predictor.offset):
        yield from (offset, np.exp(offset - offset.max()))
    if family.link == "log" and np.nanmax(response.value) > 1:
        yield np.log(response.value + np.nanmin(response.value[response.value > 0]))


def _moderators(design: Design, covariate: Covariate) -> Iterator[Floats]:
    """The exact columns that it interacts with, by which its relation to the outcome differs."""
    outcome = design.outcome
    for term in outcome.predictor.all_products:
        fields = {element.field for element in design.elements_in(term, outcome.rows)}
        if fields == {covariate.field} and np.ptp(term.weight):
            yield term.weight
