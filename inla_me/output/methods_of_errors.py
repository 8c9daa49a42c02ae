"""The sentences of a methods paragraph on errors, gaps and imputation models."""

import re
from collections.abc import Sequence

from inla_me.design.problem import Problem
from inla_me.design.types import Parameter, TrueValue
from inla_me.output.methods_of_instruments import instrument_sentences, stated_size
from inla_me.output.numbers import brief, percent
from inla_me.results.census import Census, biased_columns, is_censored
from inla_me.results.wording import Labels, counted, in_words, listed, spoken, spoken_effect, spoken_term
from inla_me.spec.formula import RightSide, parse_formula, parse_right_side
from inla_me.spec.priors import Fixed

_MOST_GAPS_NAMED = 8
_MOST_MODELS_SPELLED_OUT = 2
_SHAPES = {"t": "t distributed", "mixture": "a mixture of normals"}


def _parameters(problem: Problem, kinds: str, subscript: str) -> list[Parameter]:
    """Of those kinds, such as `a|b`, for that subscript, in any group of `error_by`."""
    pattern = re.compile(rf"(?:{kinds})\[{subscript}(?: \| .*)?\]")
    return [each for each in problem.design.parameters if pattern.fullmatch(each.name)]


def _known(sources: Sequence[float | str]) -> str:
    values = (f"the column {each}" if isinstance(each, str) else brief(each, 4) for each in sources)
    return f"taken as known ({in_words(values)})"


def _origin(parameters: Sequence[Parameter], sources: Sequence[str]) -> str:
    """How they came about, to follow "was". `sources` are the data that inform them."""
    fixed = [each.prior.sd or each.prior.number for each in parameters if isinstance(each.prior, Fixed)]
    if fixed and len(fixed) == len(parameters):
        return _known(fixed)
    has_prior = any(not each.prior_is_default and not each.is_fixed for each in parameters)
    free = f"estimated from {in_words([*sources, *['a prior'] * has_prior])}" if sources else "given a prior"
    return f"partly {_known(fixed)} and otherwise {free}" if fixed else free


def _accuracy(problem: Problem, name: str, sources: Sequence[str]) -> str:
    sensitivity, specificity = (
        _origin(_parameters(problem, kind, re.escape(name)), sources) for kind in ("sensitivity", "specificity")
    )
    if sensitivity == specificity:
        return f"sensitivity and specificity were {'each ' * sensitivity.startswith(('taken', 'given'))}{sensitivity}"
    return f"sensitivity was {sensitivity} and whose specificity was {specificity}"


def _reading_sentences(census: Census, true: TrueValue, labels: Labels) -> list[str]:
    problem, name, label = census.problem, re.escape(true.name), labels.get(true.name, true.name)
    keys = problem.spec.covariates[true.name]
    columns, unit = keys.observed or (true.name,), "subject" if keys.subject else "row"
    instruments = [column for group in keys.biased.values() for column in group]
    direct = [column for column in columns if column not in instruments]
    validated = census.holders(true, census.is_validated(true))
    sample = ["the validation sample"] if validated else []
    repeated = census.holders(true, census.is_repeated(true, direct))
    sources = [f"the repeated readings of {counted(repeated, unit)}", *sample] if repeated else sample
    if len(keys.biased) > 1 and not sources:
        sources = [f"the agreement of its {len(keys.biased) + 1} measures, whose errors were taken to be independent"]
    sources = ["their scatter around the courses"] if keys.time else sources
    errors = []
    if "classical" in keys.errors:
        kind = {"log": "multiplicative error, whose SD on the log scale", "logit": "error, whose SD on the logit scale"}
        parameters = _parameters(problem, "tau_classical", name if direct else f"{name}, .*")
        origin = stated_size(keys) or (_origin(parameters, sources) if parameters else _known(keys.error_sd))
        errors.append(f"classical {kind.get(str(keys.scale), 'error, whose SD')} was {origin}")
    if "berkson" in keys.errors:
        shared = (
            f" shared within each {labels.get(keys.berkson_group, keys.berkson_group)}" if keys.berkson_group else ""
        )
        informing = [*sample, *["the differences between groups"] * bool(shared)]
        parameters = _parameters(problem, "tau_berkson", name)
        origin = _origin(parameters, informing) if keys.berkson_sd is None else _known([keys.berkson_sd])
        errors.append(f"Berkson error{shared}, whose SD was {origin}")
    if "misclassification" in keys.errors and len(true.categories) == 2:
        errors.append(f"misclassification, whose {_accuracy(problem, true.name, sources)}")
    elif "misclassification" in keys.errors:
        origin = _origin(_parameters(problem, "accuracy", f"{name}, .*"), sources)
        errors.append(f"misclassification, whose chances of a right reading were {origin}")
    read = direct or instruments
    where = "" if read == [true.name] else f" ({in_words(labels.get(column, column) for column in read)})"
    sentences = [f"Readings of {label}{where} were taken to have {', and '.join(errors)}."]
    for instrument, group in keys.biased.items():
        line = _parameters(problem, "bias_intercept|bias_slope", f"{name}, {re.escape(instrument)}")
        origin = _origin(line, [*["the unbiased readings"] * bool(direct), *sample])
        sentences.append(
            f"The instrument {instrument}{f' ({in_words(group)})' * (group != (instrument,))} was taken to be biased: "
            f"it read a linear function of the true value, with an error of its own, and that line was {origin}."
        )
    sentences += instrument_sentences(census, true, labels)
    if shifted := [column for column in biased_columns(problem, true.name) if column not in instruments]:
        sentences.append(f"The bias of {in_words(shifted)} was {_known([x for x in keys.reading_offset if x != 0])}.")
    if validated:
        sentences.append(f"The true value of {label} was known in a validation sample of {counted(validated, unit)}.")
    if keys.error_by:
        sentences.append(f"The error in {label} could differ by {labels.get(keys.error_by, keys.error_by)}.")
    return sentences


def _unit(census: Census) -> str:
    return "subject" if census.is_copy.any() else "row"


def _outcome_sentences(census: Census) -> list[str]:
    problem, spec, sentences = census.problem, census.problem.spec, []
    if spec.outcome_sd is not None:
        sentences.append(f"The outcome had an error whose SD was {_known([spec.outcome_sd])}.")
    if (sides := problem.design.outcome.response.side) is not None:
        sentences.append(f"Outcomes past a detection limit ({census.count(sides != 0):,}) were treated as censored.")
    if spec.outcome_errors:
        validated = census.count(census.has_true_outcome)
        sources = [f"a validation sample of {counted(validated, _unit(census))}"] if validated else []
        name = parse_formula(spec.formula)[0].value.columns[0]
        if spec.outcome_errors == "classical":
            origin = _origin(_parameters(problem, "bias_intercept|bias_slope", re.escape(name)), sources)
            error = f"be read by {name} as a linear function with an error of its own, and that line was {origin}"
        else:
            error = f"have misclassification, whose {_accuracy(problem, name, sources)}"
        sentences += [f"The outcome was taken to {error}.", "The effects are on the true outcome."]
    return sentences


def error_sentences(problem: Problem, labels: Labels) -> list[str]:
    spec = problem.spec
    sentences = [*covariate_sentences(problem, labels), *_outcome_sentences(Census(problem))]
    sentences += correlation_sentences(problem, labels)
    outcome = set(parse_formula(spec.formula)[0].columns)
    related = {name for pair in spec.error_correlations for name in pair.between}
    related |= {keys.error_by for keys in spec.covariates.values() if keys.error_by}
    if any(keys.errors for keys in spec.covariates.values()) and not related & outcome:
        sentences.append("Errors were assumed to be unrelated to the outcome, given the true values.")
    return sentences


def covariate_sentences(problem: Problem, labels: Labels) -> list[str]:
    census, spec, sentences = Census(problem), problem.spec, []
    for true in problem.design.true_values:
        label, keys = labels.get(true.name, true.name), spec.covariates[true.name]
        if keys.subject and not keys.time:
            sentences.append(f"The rows of a subject shared one true value of {label}.")
        if past := int(is_censored(true)[census.included].sum()):
            sentences.append(f"Readings of {label} past a detection limit ({past:,}) were treated as censored.")
        if keys.errors:
            sentences += _reading_sentences(census, true, labels)
    return sentences


def correlation_sentences(problem: Problem, labels: Labels) -> list[str]:
    spec, sentences = problem.spec, []
    for pair in spec.error_correlations:
        either = "|".join(map(re.escape, pair.between))
        parameters = _parameters(problem, "rho_classical", f"(?:{either}), (?:{either})")
        origin = "estimated"
        if pair.value is not None:
            origin = _known([pair.value])
        elif any(each.is_fixed for each in parameters):
            origin = _origin(parameters, [])
        elif any(not each.prior_is_default for each in parameters):
            origin = "given a prior"
        names = in_words(labels.get(name, name) for name in pair.between)
        sentences.append(f"The correlation of the errors in {names} was {origin}.")
    return sentences


def _predictors(side: RightSide, labels: Labels) -> str:
    terms = [spoken_term(term, labels) for term in side.terms if term]
    offsets = [f"{spoken(each, labels)} as an offset" for each in side.offsets]
    return listed([*terms, *offsets, *(spoken_effect(effect, labels) for effect in side.effects)])


def missing_sentences(problem: Problem, labels: Labels) -> list[str]:
    census, covariates = Census(problem), problem.spec.covariates
    gaps = {true.name: count for true in problem.design.true_values if (count := census.count(census.lacks(true)))}
    amounts = [(labels.get(name, name), counted(count, "row"), count / census.rows) for name, count in gaps.items()]
    if no_outcome := census.count(census.lacks_outcome):
        amounts.append(("the outcome", counted(no_outcome, _unit(census)), no_outcome / census.outcomes))
    if not amounts:
        return []
    if len(amounts) <= _MOST_GAPS_NAMED:
        where = in_words(f"{name} ({count}, {percent(share)})" for name, count, share in amounts)
    else:
        shares = [share for _, _, share in amounts]
        where = f"{len(amounts)} variables ({percent(min(shares))} to {percent(max(shares))} of the rows)"
    sentences = [f"Values were missing in {where}."]
    models = {name: text for name in gaps if (text := covariates[name].missingness)}
    for name, text in models.items():
        predictors = _predictors(parse_right_side(text), labels) or "a constant"
        chance = f"The chance that {labels.get(name, name)} was missing"
        sentences.append(f"{chance} was modelled by a logistic regression on {predictors}.")
    if len(models) < len(amounts):
        sentences.append(f"{'The rest' if models else 'They'} were assumed to be missing at random.")
    if not no_outcome:
        return [*sentences, "No row was dropped."]
    if problem.design.completed_outcome:
        return [*sentences, "Missing outcomes were imputed with the help of the auxiliary columns."]
    if covariates:
        return [*sentences, "Rows with no outcome informed only the models of the covariates."]
    return [*sentences, "Rows with no outcome added nothing to the fit."]


def imputation_sentences(problem: Problem, labels: Labels) -> list[str]:
    covariates = problem.spec.covariates
    sides = {name: side for name in covariates if (side := problem.blueprint.imputation(name))}
    sentences = []
    if len(sides) <= _MOST_MODELS_SPELLED_OUT:
        for name, side in sides.items():
            categories, predictors = len(problem.design.true_by_name[name].categories), _predictors(side, labels)
            kind = {0: "linear", 2: "logistic"}.get(categories, "multinomial logistic")
            model = f"by a {kind} regression on {predictors}" if predictors else "with no predictors"
            less = ", less its Berkson error," if "berkson" in covariates[name].errors else ""
            subject = f"The true value of {labels.get(name, name)}{less} was"
            if covariates[name].distribution == "episodic":
                subject, model = f"Both parts of {labels.get(name, name)} were", model.replace("a linear", "a")
            sentences.append(f"{subject} modelled {model}.")
    else:
        exact = dict.fromkeys(c for side in sides.values() for c in side.columns if c not in covariates)
        names = [labels.get(column, column) for column in exact]
        if any(column in covariates for side in sides.values() for column in side.columns):
            names.append("the covariates before them in a sequence")
        sentences.append(
            f"The true values of {in_words(labels.get(name, name) for name in sides)} were modelled by regressions "
            + (f"whose predictors were taken from {in_words(names)}." if names else "with no predictors.")
        )
    if scored := [labels.get(name, name) for name in sides if covariates[name].scale == "scores"]:
        sentences.append(f"Normal scores were modelled for {in_words(scored)}, and only observed values were imputed.")
    if auxiliary := [labels.get(name, name) for name in problem.spec.auxiliary]:
        sentences.append(f"As auxiliary information, the model of {in_words(auxiliary)} also held the outcome.")
    for scale in ("log", "logit"):
        if names := [labels.get(name, name) for name in sides if covariates[name].scale == scale]:
            sentences.append(f"The {scale} scale was used for {in_words(names)}.")
    for name in sides:
        if shape := _SHAPES.get(str(covariates[name].distribution)):
            sentences.append(f"The residual of {labels.get(name, name)} was {shape}.")
    return sentences
