"""A fit with all unknown values integrated out: find the modes, then sample each until the diagnostics pass."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from inla_me.arrays import Floats
from inla_me.design.types import Design, TrueValue
from inla_me.engines.builtin import signs
from inla_me.engines.posterior import DRAWS, Posterior, marginal_from_draws
from inla_me.errors import FitError
from inla_me.integrate.spans import TooRough
from inla_me.integrate.target import PROBES, Target
from inla_me.progress import checkpoint
from inla_me.sample import adaptation, hamiltonian
from inla_me.sample.adaptation import Draws, State
from inla_me.sample.density import Density
from inla_me.sample.importance import importance_sample
from inla_me.sample.mode import Laplace, find_mode
from inla_me.sample.modes import MOST_MODES, divide, find_others, guesses, separation, weighty
from inla_me.sample.normal import if_normal
from inla_me.sample.profile import Profile, profile_along
from inla_me.sample.sample import Sample, failed, resample, summed
from inla_me.sample.sobol import Scores
from inla_me.sample.surrogate import with_surrogate
from inla_me.threads import serial_blas

_SLACK_AFTER_SAMPLING = 3.0
_SLACK_IN_A_SEARCH = 20.0
_QUADRATURE_ALARM = 0.1
_MOST_RULES = 4
_DRAWS_THAT_REACH_THE_TAILS = 200
_PROFILE_PROBES = np.linspace(-3.2, 3.2, 12)  # as normal scores
_MUCH_FURTHER = 2.0
_COST_THAT_MAKES_DRAWS_DEAR = 10_000


def fit(
    design: Design, seed: int, size: int = DRAWS, gridded: TrueValue | None = None, *, may_give_up: bool = False
) -> Posterior:
    """`size` is the effective sample size to reach.

    If it `may_give_up`, or has a `gridded` true value, it raises `TooRough` where importance sampling does not serve.
    """
    rng = np.random.default_rng(seed)
    with serial_blas(), np.errstate(all="ignore"):
        try:
            checkpoint("arranging the rows")
            target = Target(design, gridded)
            sample, warnings = _explore(target, rng, size, may_give_up)
        except np.linalg.LinAlgError as error:
            raise FitError(
                f"The built-in engine broke down ({error}). The data may not identify this model: "
                "simplify it, or give informative priors."
            ) from None
        checkpoint("summarising")
        kept = sample.weights > 0
        values, weights = target.values(sample.points[kept]), sample.weights[kept]
        in_user_units = np.ascontiguousarray(design.to_user_units(values).T)
        marginals = {}
        for at in design.free:
            checkpoint()
            marginals[design.parameters[at].name] = marginal_from_draws(in_user_units[at], weights)
    warning = (
        f"The built-in engine did not converge: {'; '.join(sample.problems)}. Do not rely on this fit. "
        "The data may barely identify the model: simplify it, or give informative priors."
    )
    return Posterior(
        engine="builtin",
        marginals=marginals,
        draws=values[resample(weights, max(size, DRAWS), rng)],
        log_marginal_likelihood=sample.log_evidence,
        diagnostics=sample.diagnostics,
        warnings=(warning, *warnings) if sample.problems else warnings,
    )


def _explore(target: Target, rng: np.random.Generator, size: int, may_give_up: bool) -> tuple[Sample, tuple[str, ...]]:
    """The sample, and any warning about its modes."""
    modes = _modes(target, rng)
    while True:
        nodes = target.likelihood.nodes()
        densities = divide(target, modes, signs.missingness_slopes(target))
        parts = [
            _sample(target, *each, rng, size, may_give_up and len(modes) == 1)
            for each in zip(densities, modes, strict=True)
        ]
        # Modes can be weighed against each other only on one quadrature rule.
        is_comparable = len(modes) == 1 or target.likelihood.nodes() == nodes
        probes = np.vstack([_probes(target, part, rng) for part in parts])
        has_changed, error = _gets_more_nodes(target, probes)
        if is_comparable and not has_changed:
            break
        modes = _found_again(target, modes)
    sample, shares = summed(parts), special.softmax([part.log_evidence for part in parts])
    checks = {
        f"the quadrature's error is {error:.2f}": error <= _QUADRATURE_ALARM,
        f"the posterior has over {MOST_MODES} modes": len(modes) <= MOST_MODES,
    }
    diagnostics = {**sample.diagnostics, "quadrature_error": float(error)}
    if target.gridded:
        diagnostics["method"] = f"{diagnostics['method']}, with {target.gridded.name!r} summed over fitted nodes"
    if len(modes) > 1:
        diagnostics |= {"modes": len(modes), "main_mode_probability": float(shares.max())}
    sample = replace(sample, diagnostics=diagnostics, problems=sample.problems + failed(checks))
    return sample, signs.several_modes(target, parts, shares)


def _modes(target: Target, rng: np.random.Generator) -> list[Laplace]:
    """Those that matter. The target is left with the quadrature that they need."""
    checkpoint("finding the mode")
    first = find_mode(target, target.start())
    checkpoint("looking for other modes")
    nodes = target.likelihood.nodes()
    if far := [guesses(target.layout, first, each)[-1] for each in signs.steep_missingness(target)]:
        target.tune(np.vstack([first.mode, *far]), slack=_SLACK_IN_A_SEARCH)
    modes = find_others(target, first, partial(signs.suspicions, target))
    for _ in range(_MOST_RULES):
        count = len(modes)
        target.tune(np.vstack([_near(mode, rng) for mode in modes]), afresh=True)
        if any(now > before for now, before in zip(target.likelihood.nodes(), nodes, strict=True)):
            earlier, modes = modes, _found_again(target, modes)
            has_moved = separation(earlier[0], modes[0]).max() > 1
        else:
            has_moved, modes = False, weighty(modes)
        if len(modes) == count and not has_moved:
            break
        nodes = target.likelihood.nodes()
    return modes


def _found_again(target: Target, modes: list[Laplace]) -> list[Laplace]:
    """With a finer quadrature, the modes lie elsewhere."""
    return weighty([find_mode(target, mode.mode, mode.root) for mode in modes])


def _near(laplace: Laplace, rng: np.random.Generator) -> Floats:
    return laplace.mode + rng.standard_normal((PROBES, len(laplace.mode))) @ laplace.root.T


def _sample(
    target: Target, part: Density, laplace: Laplace, rng: np.random.Generator, size: int, may_give_up: bool
) -> Sample:
    """One mode's part of the target, by the cheapest sampler that passes its diagnostics."""
    checkpoint("sampling")
    if part.layout.cost > _COST_THAT_MAKES_DRAWS_DEAR and (sample := if_normal(part, laplace, rng, size)):
        return sample
    scores = Scores(rng, target.dimension)
    state = adaptation.start(part, laplace, scores)
    if may_give_up and adaptation.is_dear(part.layout) and not adaptation.is_promising(state):
        raise TooRough
    state = adaptation.adapt(part, _along_a_profile(target, part, laplace, state, scores) or state, scores)
    while state.rounds and _gets_more_nodes(target, _probes(target, state.draws, rng))[0]:
        state = adaptation.adapt(part, adaptation.redrawn(part, state, scores), scores)
    sample = importance_sample(part, state, scores, size)
    if sample and not sample.problems:
        return sample
    if may_give_up or target.gridded:  # so hard a posterior reaches further than fixed nodes do
        raise TooRough
    return _by_chains(target, part, laplace, rng, size)


def _by_chains(target: Target, part: Density, laplace: Laplace, rng: np.random.Generator, size: int) -> Sample:
    part, acceptance = with_surrogate(part, laplace, rng)
    chains, tuning = hamiltonian.warm_up(part, *hamiltonian.start(part, laplace, rng), rng, acceptance)
    while _gets_more_nodes(target, chains.points)[0]:
        chains, tuning = hamiltonian.warm_up(part, hamiltonian.Chains.at(part, chains.points), tuning, rng, acceptance)
    return hamiltonian.run_chains(part, chains, tuning, rng, size)


def _along_a_profile(target: Target, part: Density, laplace: Laplace, plain: State, scores: Scores) -> State | None:
    """A better start than the `plain` one, if the least certain variance or slope is what bends the posterior."""
    open_slopes = signs.missingness_slopes(target)
    # Where draws are cheap, refitting is the quicker cure. But it would not find a plateau.
    axes = open_slopes or range(target.bending if adaptation.is_dear(part.layout) else 0)
    if not axes or not adaptation.wants_a_profile(part.layout, plain):
        return None
    checkpoint("following a profile")
    if not (profile := _profile(target, part, laplace, axes)):
        return None
    state = adaptation.start(part, laplace, scores, profile)
    return state if open_slopes or adaptation.is_better(state, plain) else None


def _profile(target: Target, part: Density, laplace: Laplace, axes: Sequence[int]) -> Profile | None:
    """It is walked again for as long as it shows a better axis, or a quadrature that was too coarse."""
    tried = [max(axes, key=lambda at: laplace.sds[at])]
    while profile := profile_along(part, laplace, tried[-1]):
        path = profile.centre(np.interp(_PROFILE_PROBES, profile.scores, profile.values))
        # Too few nodes can cut a long tail short, and so hide the very place that needs more.
        was_coarse = _gets_more_nodes(target, path)[0]
        # Where a path bends, one coordinate all but stops while another runs on. The second is the one to follow.
        reach = np.ptp(path, axis=0) / laplace.sds
        furthest = max(axes, key=lambda at: reach[at])
        if furthest not in tried and reach[furthest] > _MUCH_FURTHER * reach[tried[-1]]:
            tried.append(furthest)
        elif not was_coarse:
            break
    return profile


def _probes(target: Target, draws: Sample | Draws, rng: np.random.Generator) -> Floats:
    """Typical draws, and those far out in each variance and slope, where a quadrature fails first."""
    typical = draws.points[resample(draws.weights, _DRAWS_THAT_REACH_THE_TAILS, rng)]
    bending = typical[:, : target.bending]
    far = np.unique([bending.argmin(axis=0), bending.argmax(axis=0)])[: PROBES // 2]
    return np.vstack([typical[far], typical[: PROBES - len(far)]])


def _gets_more_nodes(target: Target, probes: Floats) -> tuple[bool, float]:
    """The posterior may reach further than expected, to where the quadrature is too coarse. Returns its error too."""
    nodes = target.likelihood.nodes()
    error = target.tune(probes, slack=_SLACK_AFTER_SAMPLING)
    if target.likelihood.nodes() == nodes:
        return False, error
    return True, target.tune(probes)
