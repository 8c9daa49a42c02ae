"""The sentences of a methods paragraph on priors and fixed parameters."""

import re

from inla_me.results.result import Result
from inla_me.results.wording import Labels, capitalised, counted, in_words, spoken_subscript

_MOST_NAMED = 4
# For one parameter, with its subscripts; and for all of its kind.
_KINDS = {
    "beta": ("the coefficient of {}", "the coefficients of the outcome model"),
    "alpha": ("the imputation coefficient for {}", "the imputation coefficients"),
    "gamma": ("the missingness coefficient for {}", "the missingness coefficients"),
    "tau_outcome": ("the residual precision", ""),
    "tau_classical": ("the precision of the classical error in {}", "the precisions of the classical errors"),
    "tau_berkson": ("the precision of the Berkson error in {}", "the precisions of the Berkson errors"),
    "tau_imputation": ("the precision of the imputation model of {}", "the imputation precisions"),
    "rho_imputation": ("the correlation of the two parts of {}", "the correlations of the two parts"),
    "tau_personal": ("the precision of the personal bias in {}", "the precisions of the personal biases"),
    "tau_group": ("the precision of the random intercept for {}", "the precisions of the random intercepts"),
    "tau_slope": ("the precision of the random slope for {}", "the precisions of the random slopes"),
    "rho_classical": ("the correlation of the errors in {}", "the correlations of the errors"),
    "rho_group": ("the correlation of the random effects for {}", "the correlations of the random effects"),
    "sensitivity": ("the sensitivity for {}", "the sensitivities"),
    "specificity": ("the specificity for {}", "the specificities"),
    "baseline": ("the log ratio of the baseline hazard in interval {}", "the log ratios of the baseline hazard"),
    "df_outcome": ("the degrees of freedom", ""),
}
# The sentences on errors give these values.
_SAID_IF_FIXED = (
    *("tau_classical", "tau_berkson", "rho_classical", "bias_intercept", "bias_slope"),
    *("sensitivity", "specificity", "accuracy"),
)
_SETTINGS = {"sd": "SD", "meanlog": "log-scale mean", "sdlog": "log-scale SD", "a": "parameters", "b": ""}


def _parameter(result: Result, name: str, labels: Labels) -> str:
    kind, _, inside = name.removesuffix("]").partition("[")
    if name == "beta[Intercept]":
        return "the intercept"
    if kind in ("alpha", "gamma"):
        owner, _, term = inside.partition(", ")
        model = "imputation" if kind == "alpha" else "missingness"
        term, owner = spoken_subscript(result.problem, term, labels), spoken_subscript(result.problem, owner, labels)
        return f"the coefficient of {term} in the {model} model of {owner}"
    general = "the " + re.sub("^tau_", "precision of the ", kind).replace("_", " ") + " for {}" * bool(inside)
    return _KINDS.get(kind, (general,))[0].format(spoken_subscript(result.problem, inside, labels))


def _distribution(prior: str) -> str:
    """From its form in the table of priors, such as `Normal(mean=0, sd=2)`."""
    settings = (f"{_SETTINGS.get(key, key)} {value}".strip() for key, value in re.findall(r"(\w+)=([^,)]+)", prior))
    return f"{prior.partition('(')[0].lower()} with {in_words(settings)}"


def prior_sentences(result: Result, labels: Labels) -> list[str]:
    priors = result.priors.assign(kind=result.priors["parameter"].str.partition("[")[0])
    is_fixed = priors["prior"].str.startswith("Fixed")
    fixed = []
    for row in priors[is_fixed & (priors["source"] == "given")].itertuples():
        key, value = re.findall(r"(\w+)=([^,)]+)", row.prior)[0]
        name = _parameter(result, row.parameter, labels)
        if not row.kind.startswith(_SAID_IF_FIXED):
            fixed.append(f"{name.replace('precision', 'SD', key == 'sd')} was fixed at {value}")
    free, groups = priors[~is_fixed], []
    given = free[free["source"] == "given"]
    for prior, rows in given.groupby("prior", sort=False):
        subjects = []
        for kind, names in rows.groupby("kind", sort=False)["parameter"]:
            if 1 < len(names) == (free["kind"] == kind).sum() and kind in _KINDS:
                subjects.append(_KINDS[kind][1])
            elif len(names) > _MOST_NAMED:
                subjects.append(
                    f"{len(names)} of {_KINDS[kind][1]}" if kind in _KINDS else counted(len(names), "parameter")
                )
            else:
                subjects += [_parameter(result, name, labels) for name in names]
        groups.append(f"{_distribution(prior)} for {in_words(subjects)}")
    if len(given) < len(free):
        groups.append(f"{'the rest were ' * bool(groups)}weakly informative defaults that scale with the data")
    return [*([f"{capitalised(in_words(fixed))}."] if fixed else []), f"Priors were {'; '.join(groups)}."]
