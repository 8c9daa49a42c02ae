"""A methods paragraph for a paper."""

import numpy as np

from inla_me.analyses.contrasts import is_ratio, measure
from inla_me.analyses.variables import Variable, shown
from inla_me.design.outcomes.baseline import uses_efron
from inla_me.design.problem import Problem
from inla_me.output.courses import course_sentences
from inla_me.output.methods_of_errors import (
    correlation_sentences,
    covariate_sentences,
    error_sentences,
    imputation_sentences,
    missing_sentences,
)
from inla_me.output.methods_of_priors import prior_sentences
from inla_me.output.numbers import brief
from inla_me.output.prose import correction_phrase
from inla_me.results.census import Census
from inla_me.results.describe import regression_name, size_parts
from inla_me.results.measure import causes_of, models_a_mean, plural
from inla_me.results.result import Result
from inla_me.results.wording import Labels, counted, in_words, listed, outcome_words, spoken, spoken_effect, spoken_term
from inla_me.spec.formula import parse_formula

_JOINT_MODEL = (
    "Skarstein E, Martino S, Muff S (2023). A joint Bayesian framework for missing data and measurement error using "
    "integrated nested Laplace approximations. Biometrical Journal. doi:10.1002/bimj.202300078"
)
_INLA = (
    "Rue H, Martino S, Chopin N (2009). Approximate Bayesian inference for latent Gaussian models by using integrated "
    "nested Laplace approximations. Journal of the Royal Statistical Society, Series B, 71, 319-392. "
    "doi:10.1111/j.1467-9868.2008.00700.x"
)
_REPLICATIONS = {
    "brr": "balanced repeated replication",
    "jk1": "jackknife",
    "jk2": "paired jackknife",
    "jkn": "stratified jackknife",
    "sdr": "successive difference replication",
    "bootstrap": "bootstrap",
}


def _model_sentences(problem: Problem, labels: Labels) -> list[str]:
    (outcome, side), words = parse_formula(problem.spec.formula), outcome_words(problem, labels)
    terms = listed([spoken_term(term, labels) for term in side.terms if term]) or "a constant"
    sentences = [f"We fitted a Bayesian {regression_name(problem)} of {words.name} on {terms}.", words.coding]
    if causes_of(problem):
        sentences.append("Each had a cause-specific hazard with its own coefficients, and they were fitted together.")
    if problem.design.outcome.family.has_cuts:
        sentences.append("An odds ratio above 1 means a higher category.")
    extras = [f"{spoken(each, labels)} as an offset" for each in side.offsets]
    extras += [spoken_effect(each, labels) for each in side.effects]
    extras += [
        f"residual precisions proportional to {labels.get(each, each)}" for each in [problem.spec.weights] if each
    ]
    if extras:
        sentences.append(f"The model had {listed(extras)}.")
    if side.residuals:
        visit, subject = (labels.get(column, column) for column in side.residuals.columns)
        sentences.append(
            f"The residuals of each {subject} had an unstructured covariance over the values of {visit} (a mixed model "
            "for repeated measures), and unseen outcomes were taken to be missing at random."
        )
    if side.strata and problem.design.outcome.family.is_conditional:
        sentences.append(f"The matched sets were given by {in_words(spoken(each, labels) for each in side.strata)}.")
    if outcome.entry and Census(problem).recorded.entry is not None:
        sentences.append(f"Each row was at risk from its time of entry ({spoken(outcome.entry, labels)}).")
    elif outcome.entry:
        sentences.append(f"Time was counted in days from {spoken(outcome.entry, labels)}.")
    return sentences


def _reference_sentence(variables: dict[str, Variable], labels: Labels, quoted: set[str]) -> str:
    references = [
        f"{shown(each.present[0])} for {labels.get(name, name)}"
        for name, each in variables.items()
        if each.is_factor and name in quoted and not each.is_stepped
    ]
    subject = "The reference category was" if len(references) == 1 else "The reference categories were"
    return f"{subject} {in_words(references)}." if references else ""


def _size_sentences(problem: Problem, labels: Labels) -> list[str]:
    census, spec = Census(problem), problem.spec
    sentences = [f"There were {in_words(size_parts(problem))}."]
    if problem.design.outcome.family.is_survival:
        sentences.append(f"The total time at risk was {brief(float(census.person_time.sum()), 4)}.")
    if problem.design.outcome.family.is_conditional and (
        unused := census.count(~census.is_counted & ~census.lacks_outcome)
    ):
        sentences.append(
            f"Sets that lacked a case or a control, with {counted(unused, 'row')}, informed no odds ratio."
        )
    subjects = dict.fromkeys(filter(None, (keys.subject for keys in spec.covariates.values())))
    subjects.pop(spec.outcome_subject or "", None)  # they are counted with the rows
    units = [f"{counted(census.distinct(each), 'subject')} ({labels.get(each, each)})" for each in subjects]
    for columns in dict.fromkeys(x.columns for x in parse_formula(spec.formula)[1].effects if x.kind != "matern"):
        if not (len(columns) == 1 and columns[0] in subjects):
            names = " by ".join(labels.get(column, column) for column in columns)
            units.append(f"{counted(census.distinct(*columns), 'group')} of {names}")
    if units:
        sentences.append(f"The rows came from {in_words(units)}.")
    if census.is_copy.any():
        sentences.append("A subject's outcome stood on each of their rows, and was counted once.")
    return sentences


def _baseline_sentence(problem: Problem, labels: Labels) -> str:
    family, strata = problem.design.outcome.family, parse_formula(problem.spec.formula)[1].strata
    if family.ratio_takes_shape:
        return "The Weibull model was fitted as an accelerated failure time model, and hazard ratios derived from it."
    owners = ["cause"] if causes_of(problem) else []
    if strata and family.is_survival:
        count = len(np.unique(np.asarray(problem.design.outcome.response.stratum)))
        owners.append(f"of the {count} strata of {in_words(spoken(each, labels) for each in strata)}")
    baseline = f"The baseline hazard of each {' in each '.join(owners)}" if owners else "The baseline hazard"
    if family.name == "weibull":
        return f"{baseline} was a Weibull hazard, and hazards were proportional."
    if not family.steps:
        return ""
    sizes = [len(each) for level in problem.design.levels for each in level.family.steps if each]
    fewest, most = min(sizes), max(sizes)
    intervals = f"{most} intervals" if fewest == most else f"{fewest} to {most} intervals"
    shape = "constant" if most == 1 else f"piecewise constant, on {intervals}"
    ended = Census(problem).recorded.value[Census(problem).events() > 0]
    has_ties = uses_efron(problem.spec) and len(np.unique(ended)) < len(ended)
    return f"{baseline} was {shape}" + (", and tied times were taken by Efron's rule." if has_ties else ".")


def _scale_sentences(result: Result, labels: Labels) -> list[str]:
    problem, sentences = result.problem, []
    for part in dict.fromkeys(part for term in parse_formula(problem.spec.formula)[1].terms for part in term):
        if part.function == "scale" and set(part.columns) & problem.spec.covariates.keys():
            sd = problem.blueprint.encoding.moments[part.code].sd
            sentences.append(
                f"We standardised {spoken(part.only_argument(), labels)} by the SD of the rows' mean readings "
                f"({brief(sd)}), not by that of the true values; effects are quoted in its own units."
            )
    return sentences


def _sampling_sentence(problem: Problem, labels: Labels) -> str:
    keys, sampling = problem.spec.survey, problem.design.sampling
    if keys is None or sampling is None:
        return ""
    if keys.replicate_weights:
        method = _REPLICATIONS[str(keys.replicate_method)] + f", with Fay's factor {keys.fay:g}" * bool(keys.fay)
        return (
            f"Rows were weighted by {labels.get(str(keys.weights), keys.weights)}, and the pseudo-posterior was "
            f"rescaled to a sandwich variance from {len(keys.replicate_weights):,} replicate weights ({method})."
        )
    clusters, strata = len(sampling.stratum), len(np.unique(sampling.stratum))
    units = f"{counted(clusters, 'independent row')}"
    if keys.cluster:
        units = f"{counted(clusters, 'cluster')} ({labels.get(keys.cluster, keys.cluster)})"
    elif clusters < problem.design.row_count:
        units = counted(clusters, "subject")
    if not (keys.weights or keys.strata):
        return f"Intervals were made robust by rescaling the posterior to the sandwich variance of {units}."
    weighted = (
        f"Rows were weighted by {labels.get(keys.weights, keys.weights)}, and the pseudo-" if keys.weights else "The "
    )
    within = (
        f" in {counted(strata, 'stratum', 'strata')} ({labels.get(keys.strata, keys.strata)})" if keys.strata else ""
    )
    return f"{weighted}posterior was rescaled to the design-based sandwich variance of {units}{within}."


def _donor_sentences(result: Result, labels: Labels) -> list[str]:
    auxiliary = [labels.get(name, name) for name in result.problem.spec.auxiliary]
    sentences = [
        f"Gaps in the covariates were filled {result.posterior.diagnostics['copies']} times by chained predictive mean "
        f"matching on {in_words(['the other covariates', 'the outcome', *auxiliary])}, and normal approximations to "
        "the posteriors were mixed."
    ]
    chosen = "This was chosen over a joint model after that had been fitted, as the data contradicted its assumptions."
    return sentences + [chosen] * (result.problem.spec.gaps == "auto")


def _computation_sentence(result: Result) -> str:
    software, diagnostics = f"inla-me {result.versions['inla-me']}", result.posterior.diagnostics
    if result.posterior.engine == "rinla":
        version = next((f" {number}" for name, number in result.versions.items() if "INLA" in name), "")
        checked = ", and compared with that of the package's own sampler" * (result.crosscheck is not None)
        return (
            f"The posterior was computed by R-INLA{version} (Rue, Martino and Chopin 2009) through {software}{checked}."
        )
    method = str(diagnostics["method"]).partition(",")[0]
    method = "Markov chain Monte Carlo" if method.startswith("Markov") else method
    size = diagnostics.get("effective_sample_size")
    precision = f"; effective sample size {size:,.0f}" if isinstance(size, int | float) else ""
    return f"The posterior was computed with {software} ({method}{precision})."


def conditioning_sentence(result: Result) -> str:
    """Where effects within a group differ from those in the population."""
    effects = parse_formula(result.problem.spec.formula)[1].effects
    has_slopes = any(term for effect in effects for term in effect.terms)
    is_collapsible = models_a_mean(result.problem) or (
        result.design.outcome.family.link == "log" and not result.design.outcome.family.is_survival and not has_slopes
    )
    if not effects or is_collapsible:
        return ""
    noun = "ratios" if is_ratio(result, "auto") else "effects"
    return f"The {noun} are conditional on the random effects{', with random slopes at their mean' * has_slopes}."


def methods(
    result: Result, variables: dict[str, Variable], labels: Labels, level: float = 0.95
) -> tuple[str, list[str]]:
    """A paragraph, and the references that it cites."""
    problem, terms = result.problem, parse_formula(result.problem.spec.formula)[1].terms
    quoted = {name for term in terms for part in term for name in part.columns}
    sentences = [
        *_model_sentences(problem, labels),
        _reference_sentence(variables, labels, quoted),
        _baseline_sentence(problem, labels),
        *_size_sentences(problem, labels),
        *course_sentences(problem, labels),
    ]
    correction = correction_phrase(result, labels)
    is_joint = bool(correction and problem.spec.covariates) and not result.is_from_donors
    if is_joint:
        sentences.append(
            f"To account for {correction}, the outcome and the covariates were modelled jointly "
            "(Skarstein, Martino and Muff 2023)."
        )
    sentences += [
        *error_sentences(problem, labels),
        *missing_sentences(problem, labels),
        *(_donor_sentences(result, labels) if result.is_from_donors else imputation_sentences(problem, labels)),
        *_scale_sentences(result, labels),
        _sampling_sentence(problem, labels),
        *prior_sentences(result, labels),
        _computation_sentence(result),
        f"We report {plural(measure(result))} as posterior medians with {100 * level:g}% credible intervals.",
        conditioning_sentence(result),
    ]
    references = [_INLA] * (result.posterior.engine == "rinla") + [_JOINT_MODEL] * is_joint
    return " ".join(filter(None, sentences)), references


def distribution_methods(result: Result, quantity: str, level: float) -> str:
    """Of the true values' distribution. How an outcome was modelled, if there was one, is left to `methods`."""
    problem, rows = result.problem, Census(result.problem).rows
    has_outcome = any(result.design.parameters[at].kind == "beta" for at in result.design.free)
    sentences = [
        f"We estimated the distribution of the true values of {quantity} from {counted(rows, 'row')}"
        + ", in a joint model with the outcome" * has_outcome
        + ".",
        *covariate_sentences(problem, {}),
        *correlation_sentences(problem, {}),
        *imputation_sentences(problem, {}),
        _sampling_sentence(problem, {}),
        _computation_sentence(result),
        "At each posterior draw, true values were simulated from that model at the sample's covariates, with weights "
        "that were perturbed to reflect the sampling of those covariates.",
        f"We report posterior medians with {100 * level:g}% credible intervals.",
    ]
    return " ".join(filter(None, sentences))
