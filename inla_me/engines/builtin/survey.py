"""A survey: the weighted pseudo-posterior, stretched so that its spread is that of the sampling design."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from scipy import linalg

from inla_me.arrays import Floats
from inla_me.design.sampling import Sampling
from inla_me.design.types import Design, TrueValue
from inla_me.engines.builtin import chains, marginal
from inla_me.engines.builtin.planner import cheapest
from inla_me.engines.builtin.sampled_scores import Peak, find_peak
from inla_me.engines.posterior import DRAWS, Posterior, marginal_from_draws
from inla_me.errors import FitError
from inla_me.integrate.free import Free
from inla_me.integrate.groups import GroupedLikelihood
from inla_me.integrate.subjects.likelihood import SubjectLikelihood
from inla_me.integrate.target import PROBES, Target
from inla_me.progress import checkpoint
from inla_me.sample.mode import find_mode
from inla_me.sample.sample import Diagnostics
from inla_me.sample.sobol import Scores
from inla_me.threads import serial_blas

_STEP = 0.01  # in posterior SDs
_DRAWS_FOR_A_START = 500
_NORMAL_DRAWS = 2**14
_SUSPICIOUS_NARROWING = 0.3  # of an SD


def fit(design: Design, seed: int, size: int) -> Posterior:
    def by_integrals(gridded: TrueValue | None) -> Posterior:
        first = marginal.fit(design, seed, size, gridded)
        with _numerics():
            free, peak = _exact_peak(Target(design, gridded), first.draws)
            return _stretched(design, first, free, peak, free.point(first.draws), first.diagnostics, size)

    def by_chains() -> Posterior:
        first, rng = chains.fit(design, seed, _DRAWS_FOR_A_START), np.random.default_rng([seed, 5])
        with _numerics():
            free = Free(design, design.free)
            peak = find_peak(design, free, first.draws, rng, size)
            normal = Scores(rng, len(free)).normal(max(_NORMAL_DRAWS, 2 ** math.ceil(math.log2(size)))).T
            points = peak.point + rng.permutation(normal) @ peak.root.T
            return _stretched(design, first, free, peak, points, peak.diagnostics, size)

    return cheapest(design, by_integrals, by_chains)


@contextmanager
def _numerics() -> Iterator[None]:
    with serial_blas(), np.errstate(all="ignore"):
        try:
            yield
        except np.linalg.LinAlgError as error:
            raise FitError(
                f"The survey's variance could not be computed ({error}). The rows that have weight may not identify "
                "this model: simplify it, or give informative priors."
            ) from None


def _stretched(
    design: Design, first: Posterior, free: Free, peak: Peak, points: Floats, diagnostics: Diagnostics, size: int
) -> Posterior:
    assert design.sampling
    stretch = _stretch(design.sampling, free, peak, first.draws[:1])
    centre = points.mean(axis=0)
    whitened = linalg.solve_triangular(peak.root, (points - centre).T, lower=True)
    draws = free.values(centre + (peak.root @ stretch @ whitened).T, np.tile(first.draws[0], (len(points), 1)))
    widening = np.linalg.norm(peak.root @ stretch, axis=1) / np.linalg.norm(peak.root, axis=1)
    in_user_units, weights = design.to_user_units(draws).T, np.full(len(draws), 1 / len(draws))
    diagnostics = diagnostics | {
        "method": f"{diagnostics['method']}, with a sandwich variance",
        "design_degrees_of_freedom": design.sampling.freedom,
    }
    return replace(
        first,
        marginals={design.parameters[at].name: marginal_from_draws(in_user_units[at], weights) for at in design.free},
        draws=draws[: max(size, DRAWS)],
        log_marginal_likelihood=math.nan,
        diagnostics=diagnostics,
        warnings=(*first.warnings, *peak.warnings, *_too_narrow(design, free, widening)),
        field_draws={},
    )


def _exact_peak(target: Target, draws: Floats) -> tuple[Free, Peak]:
    design, sampling = target.design, target.design.sampling
    assert sampling and not isinstance(target.likelihood, GroupedLikelihood | SubjectLikelihood)
    free = Free(design, sorted(design.free, key=lambda at: target.coordinate(at) or 0))
    points = free.point(draws)
    target.tune(points[:PROBES], afresh=True)
    laplace = find_mode(target, np.median(points, axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(points.T))))
    weight, cluster = sampling.by_part(target.likelihood.cluster_of_row)
    totals = np.empty((len(sampling.stratum), len(free)))
    for total, axis in zip(totals.T, laplace.root.T, strict=True):
        checkpoint("measuring the design's variance")
        ahead, behind = target.likelihood.by_cluster(target.values(laplace.mode + np.outer([_STEP, -_STEP], axis)), {})
        total[:] = np.bincount(cluster, weight * (ahead - behind) / (2 * _STEP))
    warning = "The mode of the weighted posterior was not found, so the design's variance is rough. Simplify the model."
    return free, Peak(laplace.mode, laplace.root, totals, {}, () if laplace.converged else (warning,))


def _stretch(sampling: Sampling, free: Free, peak: Peak, values: Floats) -> Floats:
    """The root of the sandwich's filling, in coordinates in which its bread is the identity.

    The priors' information joins that of the scores, so that what only a prior identifies keeps its spread.
    """
    points = peak.point + _STEP * np.vstack([peak.root.T, -peak.root.T])
    ahead, behind = np.split(free.log_prior(points, free.values(points, np.tile(values, (len(points), 1))))[1], 2)
    prior = (behind - ahead) @ peak.root / (2 * _STEP)
    sizes, axes = np.linalg.eigh(sampling.widening**2 * sampling.covariance(peak.totals) + (prior + prior.T) / 2)
    return axes * np.sqrt(np.maximum(sizes, 0)) @ axes.T


def _too_narrow(design: Design, free: Free, widening: Floats) -> list[str]:
    """What rests on one cluster fits that cluster perfectly, and seems to have no sampling variance."""
    names = [design.parameters[at].name for at in free.positions[widening < _SUSPICIOUS_NARROWING]]
    slopes = [name for name in names if name.startswith("beta[") and name != "beta[Intercept]"]
    return [
        f"The design gives {', '.join(slopes)} under a third of the SD that independent rows would. If it rests on "
        "only one or two clusters, that SD is far too small: merge rare categories."
    ] * bool(slopes)
