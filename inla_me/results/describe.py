"""A model and its fit in words."""

import pandas as pd

from inla_me.design.problem import Problem
from inla_me.engines.select import TITLES
from inla_me.results.result import Result
from inla_me.results.summary import tabulate
from inla_me.spec.schema import CovariateSpec

_ERRORS = {"classical": "classical error", "berkson": "Berkson error", "misclassification": "misclassification"}


def model_sentences(problem: Problem) -> list[str]:
    spec, family = problem.spec, problem.design.outcome.family
    link = "" if family.is_survival else f" and the {family.link} link"
    sentences = [f"The outcome model is {' '.join(spec.formula.split())}, with the {family.label} family{link}."]
    return sentences + [_covariate(problem, name, keys) for name, keys in spec.covariates.items()]


def _covariate(problem: Problem, name: str, keys: CovariateSpec) -> str:
    errors = " and ".join(_ERRORS[error] for error in dict.fromkeys(keys.errors))
    parts = [
        f"{name} is read from {', '.join(keys.observed or (name,))}, {f'with {errors}' if errors else 'with no error'}."
    ]
    details = {
        "The classical error has the known SD {}.": keys.error_sd,
        "The classical error's precision is proportional to {}.": keys.error_weights,
        "Readings are too high by {}.": keys.reading_offset,
        "The bias of {} is estimated.": tuple(keys.biased),
        "The Berkson error has the known SD {}.": keys.berkson_sd,
        "The Berkson error's precision is proportional to {}.": keys.berkson_weights,
        "Rows with the same {} share one Berkson error.": keys.berkson_group,
        "Its true value is known where {} has one.": keys.validation,
        "Rows with the same {} share one true value.": keys.subject,
    }
    parts += [
        text.format(", ".join(map(str, value)) if isinstance(value, tuple) else value)
        for text, value in details.items()
        if value
    ]
    if side := problem.blueprint.imputation(name):
        parts.append(f"Its imputation model is ~ {side.text}.")
    if keys.missingness:
        parts.append(f"Whether it lacks a reading follows the logistic model ~ {keys.missingness}.")
    elif problem.design.counts[f"rows with no reading of {name}"]:
        parts.append("Readings are taken to be missing at random.")
    return " ".join(parts)


def _listed(items: dict[str, object]) -> str:
    return ", ".join(
        f"{name.replace('_', ' ')} {f'{value:.4g}' if isinstance(value, float) else value}"
        for name, value in items.items()
    )


def counts_sentence(problem: Problem) -> str:
    return "; ".join(f"{count:,} {name}" for name, count in problem.design.counts.items() if count) + "."


def engine_sentence(result: Result) -> str:
    posterior = result.posterior
    diagnostics: dict[str, object] = {name: value for name, value in posterior.diagnostics.items() if name != "method"}
    checked = " Cross-checked against the built-in engine." * (result.crosscheck is not None)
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


def fit_text(result: Result, *, with_warnings: bool = True) -> str:
    head = [*model_sentences(result.problem), counts_sentence(result.problem), engine_sentence(result)]
    remarks = [
        *(f"Warning: {text}" for text in result.warnings if with_warnings),
        *(f"Note: {text}" for text in result.notes),
    ]
    tables = [as_text(tabulate(result.posterior.marginals)), as_text(result.priors)]
    return "\n\n".join(["\n".join(head), *tables, "\n".join([*remarks, versions_sentence(result)])])
