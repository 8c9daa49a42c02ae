"""Hazards that R-INLA lacks, as likelihoods that it has."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import singledispatch

import numpy as np

from inla_me.design.types import Level
from inla_me.distributions import Cox, Family, Response, StratifiedWeibull, Weibull
from inla_me.distributions.glm import Poisson
from inla_me.distributions.survival import entries, events, strata


@singledispatch
def in_its_terms(family: Family, level: Level) -> Iterator[Level]:
    yield level


@singledispatch
def surplus(family: Family, ended: Response) -> float:
    """What `in_its_terms` adds to the log likelihood, from the rows that end in an event."""
    return 0.0


@in_its_terms.register
def _as_poisson(cox: Cox, level: Level) -> Iterator[Level]:
    """One row for each interval that a person was at risk in, with the time at risk as its exposure."""
    exposure = np.nan_to_num(cox.exposure(level.response))
    (rows, interval), last = np.nonzero(exposure > 0), cox.interval(level.response.value, level.response.stratum)
    deaths = events(level.response)[rows] * (last[rows] == interval)
    predictor = level.predictor.take(rows)
    predictor = replace(
        predictor,
        offset=predictor.offset + np.log(exposure[rows, interval]),
        columns=np.column_stack([predictor.columns, interval[:, None] == np.arange(1, cox.size)]),
        parameters=predictor.parameters + level.parameters,
    )
    yield Level(level.kind, None, Poisson("log"), Response(deaths, np.ones(len(rows))), predictor, level.rows[rows])


@in_its_terms.register
def _by_stratum(family: StratifiedWeibull, level: Level) -> Iterator[Level]:
    """A likelihood has one shape, so each stratum gets a likelihood."""
    count = len(family.labels)
    for at, shape in enumerate(level.parameters[:count]):
        part = level.take(np.flatnonzero(strata(level.response) == at))
        response, predictor = part.response, part.predictor
        response = replace(response, value=response.value / family.unit, entry=entries(response) / family.unit)
        if at:
            columns = np.column_stack([predictor.columns, np.ones(len(part.rows))])
            own = level.parameters[count + at - 1]
            predictor = replace(predictor, columns=columns, parameters=(*predictor.parameters, own))
        yield replace(part, family=Weibull(family.link), response=response, predictor=predictor, parameters=(shape,))


@surplus.register
def _log_exposures(cox: Cox, ended: Response) -> float:
    last = cox.interval(ended.value, ended.stratum)
    return float(np.log(cox.exposure(ended)[np.arange(len(last)), last]).sum())


@surplus.register
def _change_of_unit(family: StratifiedWeibull, ended: Response) -> float:
    return len(ended.value) * math.log(family.unit)
