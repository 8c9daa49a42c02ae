"""The marginal likelihood of the outcomes and all the readings, which makes error models comparable."""

from inla_me.design.problem import Problem
from inla_me.engines.select import choose_engine
from inla_me.errors import FitError, InputError
from inla_me.fitting import Options, run_engine
from inla_me.integrate.support import cannot_integrate
from inla_me.results.bridge import log_evidence
from inla_me.results.result import Result


def log_marginal_likelihood(result: Result) -> float:
    """Under Berkson error alone a fit takes the readings as given, and leaves out their own probability.

    Then it comes from a second fit, in which they have the imputation model that classical error would give them.
    """
    problem = result.problem
    if result.design.outcome.family.is_conditional:
        raise InputError("Matched sets have no marginal likelihood here. Fit the larger model, and see its intervals.")
    if result.design.sampling:
        raise InputError(
            "A survey's weighted likelihood has no marginal likelihood. Compare models by their intervals."
        )
    given = [name for name in problem.spec.covariates if problem.blueprint.imputation(name) is None]
    if not given:
        return log_evidence(result.design, result.posterior, result.seed)
    design, options = _with_readings_modelled(problem, given).design, Options(seed=result.seed)
    posterior = run_engine(
        design, choose_engine(design, "auto" if cannot_integrate(design) else "builtin"), options, options.draws
    )
    if posterior.warnings and not result.posterior.warnings:
        raise FitError(f"The marginal likelihood needs a fit with a model for the readings. {posterior.warnings[0]}")
    return log_evidence(design, posterior, result.seed)


def _with_readings_modelled(problem: Problem, names: list[str]) -> Problem:
    covariates = dict(problem.spec.covariates)
    noisy = {name: covariates[name].replace(errors=("berkson", "classical"), error_sd=1) for name in names}
    defaults = problem.derive(covariates=covariates | noisy).blueprint
    for name in names:
        side = defaults.imputation(name)
        assert side is not None
        covariates[name] = covariates[name].replace(imputation=side.text)
    return problem.derive(covariates=covariates)
