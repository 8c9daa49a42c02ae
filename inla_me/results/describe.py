"""A model and its fit in words."""

import pandas as pd

from inla_me.design.problem import Problem
from inla_me.engines.select import TITLES
from inla_me.results.census import Census
from inla_me.results.crosscheck import largest_differences
from inla_me.results.measure import causes_of, is_modified_poisson
from inla_me.results.result import Result
from inla_me.results.wording import cause_name, counted, in_words
from inla_me.spec.schema import CovariateSpec

_ERRORS = {"classical": "classical error", "berkson": "Berkson error", "misclassification": "misclassification"}
_UNREAD = "rows with no reading of "
_REGRESSIONS = {
    ("gaussian", "identity"): "linear",
    ("binomial", "logit"): "logistic",
    ("binomial", "probit"): "probit",
    ("binomial", "cloglog"): "complementary log-log",
    ("poisson", "log"): "Poisson",
    ("negative_binomial", "log"): "negative binomial",
    ("weibull", "log"): "Weibull",
    ("cox", "log"): "Cox",
    ("matched", "log"): "conditional logistic",
    ("ordinal", "logit"): "proportional-odds",
    ("student_t", "identity"): "Student's t",
    ("beta_regression", "logit"): "beta",
    ("zero_inflated_poisson", "log"): "zero-inflated Poisson",
    ("zero_inflated_negative_binomial", "log"): "zero-inflated negative binomial",
    ("lognormal_survival", "identity"): "lognormal survival",
    ("loglogistic_survival", "log"): "log-logistic survival",
}


def regression_name(problem: Problem) -> str:
    family = problem.design.outcome.family
    if is_modified_poisson(problem) and problem.spec.survey:
        return "modified Poisson regression"
    return f"{_REGRESSIONS.get((family.name, family.link), family.label)} regression"


def size_parts(problem: Problem) -> list[str]:
    """The rows, and the events if the outcome has any."""
    census, family = Census(problem), problem.design.outcome.family
    rows, total = counted(census.rows, "row"), census.events().sum()
    if census.rows < problem.design.row_count:
        rows += f" in a subpopulation of the {problem.design.row_count:,} sampled"
    if census.outcomes < census.rows:
        rows += f" of {counted(census.outcomes, 'subject')}"
    if lacking := census.count(census.lacks_outcome):
        rows += f" ({census.outcomes - lacking:,} with an outcome)"
    if family.is_conditional:
        controls = counted(census.is_counted.sum() - total, "control")
        return [rows, f"{counted(total, 'matched set')} ({counted(total, 'case')} and {controls})"]
    if causes := causes_of(problem):
        each = (f"{census.events(at).sum():,.0f} of {cause_name(cause)}" for at, cause in enumerate(causes, start=1))
        return [rows, f"{counted(total, 'event')} ({in_words(each)})"]
    if census.has_events:
        trials = census.recorded.weight[census.is_counted].sum()
        in_trials = f" in {trials:,.0f} trials" if trials > census.is_counted.sum() else ""
        return [rows, counted(total, "recorded event" if problem.spec.outcome_errors else "event") + in_trials]
    is_count = family.name.endswith(("poisson", "negative_binomial"))
    return [rows, f"a total count of {total:,.0f}"] if is_count else [rows]


def size_phrase(problem: Problem) -> str:
    return ", ".join(size_parts(problem))


def model_sentences(problem: Problem) -> list[str]:
    spec, family = problem.spec, problem.design.outcome.family
    link = "" if family.is_survival or family.is_conditional else f" and the {family.link} link"
    sentences = [f"The outcome model is {' '.join(spec.formula.split())}, with the {family.label} family{link}."]
    return sentences + [_covariate(problem, name, keys) for name, keys in spec.covariates.items()]


def _covariate(problem: Problem, name: str, keys: CovariateSpec) -> str:
    errors = " and ".join(_ERRORS[error] for error in dict.fromkeys(keys.errors))
    parts = [
        f"{name} is read from {', '.join(keys.observed or (name,))}, {f'with {errors}' if errors else 'with no error'}."
    ]
    details = {
        "The classical error has the known SD {}.": keys.error_sd,
        "A reading's reliability is {}.": keys.reliability,
        "The outcome's residual variance is {} times the error's.": keys.error_ratio,
        "Readings shift with {}.": tuple(keys.reading_predictors),
        "The classical error's precision is proportional to {}.": keys.error_weights,
        "Readings are too high by {}.": keys.reading_offset,
        "The readings of {} are biased, by an intercept and a slope.": tuple(keys.biased),
        "Those biases also depend on {}.": tuple(keys.bias_predictors.values()),
        "Each person has a bias of their own in {}.": keys.personal_bias,
        "The Berkson error has the known SD {}.": keys.berkson_sd,
        "The Berkson error's precision is proportional to {}.": keys.berkson_weights,
        "Rows with the same {} share one Berkson error.": keys.berkson_group,
        "Its lower detection limit is {}.": keys.lower_limit,
        "Its upper detection limit is {}.": keys.upper_limit,
        "It is modelled on the {} scale.": keys.scale != "linear" and keys.scale,
        "Its distribution is {}.": keys.distribution != "normal" and keys.distribution,
        "Its error differs by {}.": keys.error_by,
        "Its true value is known where {} has one.": keys.validation,
        "Rows with the same {} share one true value.": not keys.time and keys.subject,
        "Each subject's true value follows a course over {}.": keys.time,
    }
    parts += [
        text.format(", ".join(map(str, value)) if isinstance(value, tuple) else value)
        for text, value in details.items()
        if value
    ]
    if side := problem.blueprint.imputation(name):
        is_auxiliary = name in problem.spec.auxiliary
        parts.append(f"Its imputation model is ~ {side.text}{', and as it is auxiliary, the outcome' * is_auxiliary}.")
    if keys.missingness:
        parts.append(f"Whether it lacks a reading follows the logistic model ~ {keys.missingness}.")
    elif problem.design.counts[_UNREAD + name]:
        parts.append("Readings are taken to be missing at random.")
    return " ".join(parts)


def _listed(items: dict[str, object]) -> str:
    return ", ".join(
        f"{name.replace('_', ' ')} {f'{value:.4g}' if isinstance(value, float) else value}"
        for name, value in items.items()
    )


def counts_sentence(problem: Problem) -> str:
    counts = {name: count for name, count in Census(problem).counts().items() if count and name != "rows"}
    unread = {name.removeprefix(_UNREAD): count for name, count in counts.items() if name.startswith(_UNREAD)}
    parts = [
        f"{count:,} {name.replace('rows', 'row', count == 1)}"
        for name, count in counts.items()
        if len(unread) <= 2 or not name.startswith(_UNREAD)
    ]
    if len(unread) > 2:
        parts.append(_UNREAD + ", ".join(f"{name}: {count:,}" for name, count in unread.items()))
    return "; ".join([size_phrase(problem), *parts]) + "."


def engine_sentence(result: Result) -> str:
    posterior = result.posterior
    diagnostics: dict[str, object] = {name: value for name, value in posterior.diagnostics.items() if name != "method"}
    checked = ""
    if result.crosscheck is not None:
        checked = f" Cross-checked: R-INLA and the built-in engine differ by {largest_differences(result.crosscheck)}."
    title = TITLES[posterior.engine]
    method = f"{posterior.diagnostics['method']}; {_listed(diagnostics)}"
    return f"Fitted by {title} (engine {posterior.engine}, seed {result.seed}): {method}.{checked}"


def versions_sentence(result: Result) -> str:
    return f"Versions: {_listed(dict(result.versions))}."


def as_text(table: pd.DataFrame) -> str:
    """Numbers to four digits, and text to the left."""
    texts = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    widths = {name: max([len(name), *table[name].map(str).map(len)]) for name in texts}
    padded = table.assign(**{name: table[name].map(str).str.ljust(widths[name]) for name in texts})
    padded = padded.rename(columns={name: name.ljust(widths[name]) for name in texts})
    return "\n".join(line.rstrip() for line in padded.to_string(index=False, float_format="{:.4g}".format).split("\n"))
