"""Mode, then Laplace approximation, then ever stronger samplers until the diagnostics pass."""

from dataclasses import replace

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.design.types import Design
from inla_me.engines.builtin.hamiltonian import run_chains
from inla_me.engines.builtin.importance import ImportanceSampler, if_normal
from inla_me.engines.builtin.mode import Laplace, find_mode
from inla_me.engines.builtin.sample import Sample
from inla_me.engines.builtin.target import Target
from inla_me.engines.posterior import DRAWS, Posterior, marginal_from_draws
from inla_me.errors import FitError
from inla_me.threads import serial_blas

# The SD, over the posterior, of the error in the log-likelihood. It bounds the bias of a mean, in SDs.
_QUADRATURE_TOLERANCE = 0.02
_QUADRATURE_ALARM = 0.1
_PROBES = 32
_ROWS_THAT_MAKE_DRAWS_DEAR = 10_000


def fit(design: Design, seed: int, size: int = DRAWS, timeout: float | None = None) -> Posterior:
    """`size` is the effective sample size to reach."""
    rng = np.random.default_rng(seed)
    with serial_blas(), np.errstate(all="ignore"):
        try:
            target = Target(design, timeout)
            sample = _explore(target, rng, size)
        except np.linalg.LinAlgError as error:
            raise FitError(
                f"The built-in engine broke down ({error}). The data may not identify this model: "
                "simplify it, or give informative priors."
            ) from None
        kept = sample.weights > 0
        values, weights = target.values(sample.points[kept]), sample.weights[kept]
        in_user_units = np.ascontiguousarray(design.to_user_units(values).T)
        marginals = {
            design.parameters[at].name: marginal_from_draws(in_user_units[at], weights) for at in design.free
        }
    warning = (
        f"The built-in engine did not converge: {'; '.join(sample.problems)}. Do not rely on this fit. "
        "The data may barely identify the model: simplify it, or give informative priors."
    )
    return Posterior(
        engine="builtin",
        marginals=marginals,
        draws=values[_resample(weights, max(size, DRAWS), rng)],
        log_marginal_likelihood=sample.log_evidence,
        diagnostics=sample.diagnostics,
        warnings=(warning,) if sample.problems else (),
    )


def _explore(target: Target, rng: np.random.Generator, size: int) -> Sample:
    likelihood = target.likelihood
    laplace = find_mode(target, target.start())
    nodes = likelihood.nodes()
    probes = laplace.mode + rng.standard_normal((_PROBES, target.dimension)) @ laplace.root.T
    likelihood.tune(target.values(probes), _QUADRATURE_TOLERANCE / 2, afresh=True)
    if likelihood.nodes() != nodes:
        laplace = find_mode(target, laplace.mode, laplace.root)
    while True:
        sample, nodes = _sample(target, laplace, rng, size), likelihood.nodes()
        # The posterior may reach further than its Laplace approximation, to where more nodes are needed.
        probes = sample.points[_resample(sample.weights, _PROBES, rng)]
        error = likelihood.tune(target.values(probes), _QUADRATURE_TOLERANCE, afresh=False)
        if likelihood.nodes() == nodes:
            break
        likelihood.tune(target.values(probes), _QUADRATURE_TOLERANCE / 4, afresh=False)
        laplace = find_mode(target, laplace.mode, laplace.root)
    problems = (f"the quadrature's error is {error:.2f}",) if not error <= _QUADRATURE_ALARM else ()
    return replace(
        sample,
        diagnostics={**sample.diagnostics, "quadrature_error": error},
        problems=sample.problems + problems,
    )


def _sample(target: Target, laplace: Laplace, rng: np.random.Generator, size: int) -> Sample:
    if target.likelihood.size > _ROWS_THAT_MAKE_DRAWS_DEAR and (
        sample := if_normal(target, laplace, rng, size)
    ):
        return sample
    sample = ImportanceSampler(target, laplace, rng).run(size)
    return run_chains(target, laplace, rng, size) if sample.problems else sample


def _resample(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Systematic resampling, in random order."""
    cumulative = np.cumsum(weights)
    return rng.permutation(
        np.searchsorted(cumulative, (np.arange(count) + rng.random()) / count * cumulative[-1])
    )
