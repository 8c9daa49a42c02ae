"""What the second opinion would be if the joint model were right.

A joint draw of the true values, with the outcomes as they are, is a sample from the joint model. Those values are read
again, with new errors and gaps, and the second opinion is taken of the new readings. Its approximations, such as the
shrinkage of a strong odds ratio, then act on them just as on the real ones.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.opinion.analysis import Analysis
from inla_me.opinion.covariate import Covariate, least_squares
from inla_me.opinion.pooling import Pooled
from inla_me.results.joint import JointDraws

REHEARSALS = 20
_AT_A_TIME = 5
_COPIES = 2
_WARM_UP = 2
_NEIGHBOURS = 20
_LEAST_SHARE = 0.25  # of the variance that the readings add, as the difference of two such variances is noisy


@dataclass(frozen=True)
class Rehearsed:
    expected: Floats
    variance: Floats  # of the second opinion around that
    count: int


def rehearsed(
    analysis: Analysis, opinion: Pooled, draws: Sequence[JointDraws], rng: np.random.Generator
) -> Iterator[Rehearsed]:
    """After each few rehearsals, what all so far show."""
    regression, copies = analysis.regression, _COPIES if opinion.has_gaps else 1
    lacks = {each.name: analysis.lacks_reading(each) for each in analysis.covariates}
    on_truth, on_readings = [], []
    exact, read = opinion.first, opinion.first
    for joint, at in ((batch, at) for batch in draws for at in range(len(batch.values))):
        fields = {field: values[at] for field, values in joint.fields.items()}
        exact = regression.fit(regression.columns(analysis.as_known(fields)), exact)[0]
        evidence = {}
        for each in analysis.covariates:
            like = _alike(analysis, each, lacks[each.name], rng)
            values, assumed = joint.values[at], analysis.typical
            evidence[each.name] = each.read_again(fields, values, assumed, like, analysis.exact(each), rng)
        points = []
        for completed in islice(analysis.completions(evidence, _WARM_UP, rng), copies):
            read = regression.fit(regression.columns(analysis.beliefs(completed)), read)[0]
            points.append(read.point)
        on_truth.append(exact.point)
        on_readings.append(np.mean(points, axis=0))
        if len(on_truth) % _AT_A_TIME == 0:
            yield _summed_up(opinion, np.array(on_truth), np.array(on_readings), copies)


def _summed_up(opinion: Pooled, on_truth: Floats, on_readings: Floats, copies: int) -> Rehearsed:
    # As in Hausman's test, the joint estimate is the efficient one, so the variances of their errors subtract.
    added = np.var(on_readings - on_truth, axis=0, ddof=1)
    variance = np.maximum(added - opinion.between / copies - np.var(on_truth, axis=0, ddof=1), _LEAST_SHARE * added)
    # Nor can the difference vary more than the second opinion does.
    variance = np.minimum(variance, opinion.covariance.diagonal())
    simulation = np.var(on_readings, axis=0, ddof=1) / len(on_readings) + opinion.between / opinion.copies
    return Rehearsed(np.mean(on_readings, axis=0), variance + simulation, len(on_truth))


def _alike(analysis: Analysis, covariate: Covariate, lacks: np.ndarray, rng: np.random.Generator) -> Ints:
    """For each holder, another that was about as likely to have no reading."""
    like = np.arange(covariate.size)
    if lacks.any():
        columns = analysis.for_donors(covariate)[0]
        order = np.lexsort((rng.random(len(like)), columns @ least_squares(columns, 1.0 * lacks)))
        like[order] = order[np.argsort(np.arange(len(like)) // _NEIGHBOURS + rng.random(len(like)))]
    return like
