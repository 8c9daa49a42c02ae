"""What the built-in likelihood can tell R-INLA beforehand: where to start, and how biased it will be."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.types import Design, Predictor
from inla_me.errors import FitError
from inla_me.integrate.groups import GroupedLikelihood
from inla_me.integrate.likelihood import Likelihood
from inla_me.integrate.subjects.start import at_its_mode
from inla_me.integrate.support import cannot_integrate, has_cheap_integrals
from inla_me.integrate.target import Target
from inla_me.progress import checkpoint
from inla_me.sample.mode import Laplace, find_mode
from inla_me.spec.priors import Fixed
from inla_me.threads import serial_blas

_STEP = 0.05  # in posterior SDs
_MOST_PARAMETER_PAIRS = 400
_ON_THE_MODE = 1e-7


@dataclass(frozen=True)
class Guidance:
    start: Floats  # of every parameter
    # By parameter, how far Laplace's method for the latent values moves it, in posterior SDs.
    bias: dict[str, float] | None = None
    # Of every parameter on the real line, by the curvature at the start.
    sds: Floats | None = None


def guide(design: Design) -> Guidance:
    rough = np.array([parameter.start for parameter in design.parameters])
    if design.subjects is not None:
        return _of_courses(design)
    simpler = next((each for each in _ever_simpler(design) if _is_integrable(each)), None)
    if simpler is None:
        return Guidance(rough)
    with serial_blas(), np.errstate(all="ignore"):
        try:
            target = Target(simpler)
            laplace = find_mode(target, target.start())
            step = _laplace_bias(target, laplace)
            marginal = _marginal_mode(target, laplace)
        except (FitError, np.linalg.LinAlgError):
            checkpoint()  # raises again if the error was a time-out
            return Guidance(rough)
    start = target.values(marginal.mode[None])[0]
    if not np.isfinite([*start, *step]).all():
        return Guidance(rough)
    names = [parameter.name for parameter in target.parameters]
    bias = laplace.root @ step / np.linalg.norm(laplace.root, axis=1)
    spread = dict(zip(names, np.linalg.norm(marginal.root, axis=1), strict=True))
    sds = np.array([spread.get(parameter.name, 0.0) for parameter in design.parameters])
    return Guidance(start, dict(zip(names, bias.tolist(), strict=True)), sds if simpler is design else None)


def _of_courses(design: Design) -> Guidance:
    """Their integrals have no rule that stands for Laplace's method, so its bias is not foreseen."""
    _, target, laplace = at_its_mode(design)
    spread = dict(zip((parameter.name for parameter in target.parameters), laplace.sds, strict=True))
    sds = np.array([spread.get(parameter.name, 0.0) for parameter in design.parameters])
    return Guidance(target.values(laplace.mode[None])[0], sds=sds)


def _is_integrable(design: Design) -> bool:
    return not cannot_integrate(design) and has_cheap_integrals(design) and bool(len(design.free))


def _ever_simpler(design: Design) -> Iterator[Design]:
    """The effect with the most groups is dropped last, as it biases Laplace's method most."""
    yield design
    independent = [at for at in design.effects if design.fields[at].kind == "iid"]
    if independent and len(design.effects) > 1:
        yield _without(design, set(design.effects) - {max(independent, key=lambda at: design.fields[at].size)})
    yield _without(design, design.effects)


def _without(design: Design, effects: Collection[int]) -> Design:
    def pruned(predictor: Predictor) -> Predictor:
        terms = tuple(term for term in predictor.terms if term.field not in effects)
        products = tuple(p for p in predictor.products if not any(each.field in effects for each in p.elements))
        return replace(predictor, terms=terms, products=products)

    theirs = {at for field in effects for at in design.fields[field].parameters}
    parameters = [
        replace(p, prior=Fixed(value=p.start * p.scale)) if at in theirs else p
        for at, p in enumerate(design.parameters)
    ]
    fields = [replace(f, kind="latent", structure=None) if at in effects else f for at, f in enumerate(design.fields)]
    levels = [replace(level, predictor=pruned(level.predictor)) for level in design.levels]
    return replace(design, parameters=tuple(parameters), levels=tuple(levels), fields=tuple(fields))


def _laplace_bias(target: Target, laplace: Laplace) -> Floats:
    """One whitened Newton step from the mode towards that of the likelihood with a single quadrature node."""
    points = laplace.mode + np.vstack([laplace.root.T, -laplace.root.T])
    exact = target.log_density(points)
    assert isinstance(target.likelihood, Likelihood | GroupedLikelihood)
    with target.likelihood.single_node():
        ahead, behind = np.split(target.log_density(points) - exact, 2)
    return (ahead - behind) / 2


def _marginal_mode(target: Target, laplace: Laplace) -> Laplace:
    """R-INLA integrates the fixed effects out before it seeks the hyperparameters' mode, which moves it."""
    hypers, size = target.bending, target.dimension
    if not hypers or hypers == size:
        return find_mode(target, laplace.mode, laplace.root, tolerance=_ON_THE_MODE)
    if hypers * (size - hypers) > _MOST_PARAMETER_PAIRS:
        return replace(laplace, converged=False)
    for _ in range(2):
        root = laplace.root
        across = np.vstack([np.zeros(size), _STEP * root.T[hypers:]])
        centres = laplace.mode + _STEP * np.vstack([root.T[:hypers], -root.T[:hypers]])
        gradients = target.gradient((centres[:, None] + across).reshape(-1, size)).reshape(2 * hypers, -1, size)
        curvatures = (gradients[:, :1] - gradients[:, 1:]) @ root[:, hypers:]
        ahead, behind = np.split(-np.linalg.slogdet(curvatures)[1] / 2, 2)
        slope = np.zeros(size)
        slope[:hypers] = np.linalg.solve(root[:hypers, :hypers].T, (ahead - behind) / (2 * _STEP))
        moved = find_mode(target.tilted(slope), laplace.mode, root, tolerance=_ON_THE_MODE)
        if np.linalg.norm(np.linalg.solve(root, moved.mode - laplace.mode)) < 0.2:
            return moved
        laplace = moved
    return laplace
