"""Mistakes in the keys of diaries, questionnaires and scales that show without the data."""

import re

from inla_me.errors import InputError, suggest
from inla_me.spec.formula import parse_formula, parse_right_side
from inla_me.spec.schema import CovariateSpec, ModelSpec

_BESIDE_DAYS = {"observed", "errors", "type", "scale", "distribution", "imputation", "missingness", "subject"}
_BESIDE_DAYS |= {"reading_predictors", "reading_reference"}
_SIZES_OF_AN_ERROR = ("reliability", "error_ratio", "error_sd", "error_weights", "error_by")
# As PISA, PIAAC and NAEP name them; then TIMSS and PIRLS, and other studies, where it takes five to be sure.
_PLAUSIBLE = re.compile(r"pv\d+(math|read|scie)|pv(lit|num|psl|aps)\d+|[mrs]rpcm\d+|.*plausible.*", re.I)
_LIKE_PLAUSIBLE = re.compile(r"[ab]s[mrs][a-z]{3}0[1-5]|(.*[._ ])?pv[._ ]?\d+.*|pv[a-z_]*\d+", re.I)
_FEWEST_IN_A_STUDY = 5


def check_instruments(spec: ModelSpec) -> None:
    for name, keys in spec.covariates.items():
        for problem in filter(None, (check(spec, name, keys) for check in (_days, _size, _biases, _predictors))):
            raise InputError(f"Covariate {name!r}: {problem}")
    if spec.outcome_errors == "classical":
        _check_validated_outcome(spec)


def _stated(keys: CovariateSpec) -> list[str]:
    return list(keys.model_dump(exclude_defaults=True))


def _days(spec: ModelSpec, name: str, keys: CovariateSpec) -> str | None:
    if not keys.is_long_run_mean:
        return None
    what = f"`distribution: {keys.distribution}`"
    if set(keys.errors) != {"classical"}:
        return f"{what} is for readings that vary from day to day. Give it `errors: classical`, and no other."
    if keys.scale != "log" or keys.type not in (None, "continuous"):
        return f"{what} is for a continuous amount on the log scale. Remove its `scale` and `type`."
    for key in (key for key in _stated(keys) if key not in _BESIDE_DAYS):
        instead = ", and put a questionnaire in `imputation`" if key == "biased" else ""
        return f"{what} cannot be combined with `{key}`. Remove it{instead}."
    if parse_right_side(keys.imputation or "1").offsets:
        return f"{what} takes no offset in its imputation model. Make it a term."
    return None


def _size(spec: ModelSpec, name: str, keys: CovariateSpec) -> str | None:
    if not (keys.reliability or keys.error_ratio):
        return None
    own, *rivals = (key for key in _SIZES_OF_AN_ERROR if key in _stated(keys))
    if rivals:
        return f"`{own}` and `{rivals[0]}` both describe the size of its error. Keep one."
    if set(keys.observed or (name,)) <= {column for group in keys.biased.values() for column in group}:
        return f"`{own}` describes the unbiased readings, but all are under `biased`. Remove one of the keys."
    if keys.error_ratio and (spec.family != "gaussian" or spec.weights or spec.outcome_errors):
        return "`error_ratio` needs a gaussian outcome with no `weights` or `outcome_errors`. Give `error_sd` instead."
    return None


def _biases(spec: ModelSpec, name: str, keys: CovariateSpec) -> str | None:
    for key in ("bias_predictors", "personal_bias"):
        for instrument in (each for each in getattr(keys, key) if each not in keys.biased):
            return f"`{key}` names {instrument!r}, which is not under `biased`. {suggest(instrument, keys.biased)}"
    if keys.personal_bias and keys.error_by:
        return "`personal_bias` cannot be combined with `error_by`. Remove one."
    forbidden = {name, *keys.observed, *parse_formula(spec.formula)[0].columns}
    for side in map(parse_right_side, keys.bias_predictors.values()):
        has_smooth = any(variable.function == "s" for term in side.terms for variable in term)
        if side.offsets or side.effects or side.strata or has_smooth:
            return "`bias_predictors` takes plain terms, with no offset, random effect, strata or s(). Remove those."
        for column in forbidden.intersection(side.columns):
            return f"`bias_predictors` cannot hold {column!r}: not the outcome, the covariate or a reading. Remove it."
    return None


def _predictors(spec: ModelSpec, name: str, keys: CovariateSpec) -> str | None:
    count = len(keys.observed or (name,))
    for label, sources in keys.reading_predictors.items():
        if len(sources) not in (1, count):
            return f"{label!r} under `reading_predictors` takes one entry, or one for each of the {count} readings."
        for column in spec.covariates.keys() & set(sources):
            return f"{column!r} is under `covariates`, so it cannot predict a reading. Use a complete column."
    for label in keys.reading_reference.keys() - keys.reading_predictors.keys():
        return f"{label!r} is not under `reading_predictors`. {suggest(label, keys.reading_predictors)}"
    return None


def _check_validated_outcome(spec: ModelSpec) -> None:
    outcome = parse_formula(spec.formula)[0]
    is_correlated = any(set(pair.between) & set(outcome.columns) for pair in spec.error_correlations)
    problems = {
        "needs rows with the true outcome. Name their column in `outcome_validation`": not spec.outcome_validation,
        "is for the gaussian family. For a yes or no, it is `misclassification`": spec.family != "gaussian",
        "needs a plain column left of the `~`. Transform it and its true value in the data": not outcome.value.column,
        "estimates the error that `outcome_sd` states. Keep one": spec.outcome_sd is not None,
        "takes that error to be unrelated to others. Remove the outcome from `error_correlations`": is_correlated,
    }
    for problem in (text for text, is_so in problems.items() if is_so):
        raise InputError(f"`outcome_errors: classical` {problem}.")


def refuse_plausible_values(spec: ModelSpec) -> None:
    """They are draws of the true value given a test. Taken for replicates, their slope is corrected twice."""
    for name, keys in spec.covariates.items():
        sure = [column for column in keys.observed if _PLAUSIBLE.fullmatch(column)]
        likely = [column for column in keys.observed if _LIKE_PLAUSIBLE.fullmatch(column)]
        if len(sure) > 1 or len(likely) >= _FEWEST_IN_A_STUDY:
            raise InputError(
                f"The readings of {name!r}, such as {(sure or likely)[0]!r}, are named like plausible values. Those "
                "are imputations, not replicates, so the error would be corrected twice. Fit the model once with each "
                "as an exact column, and stack the fits' `draws()`. If they are replicates, rename the columns."
            )
