"""Covariates with `time`, whose true value is a course; and `slope(x)` and `average(x)` of them."""

import re
from typing import NamedTuple

from inla_me.errors import InputError
from inla_me.spec.formula import parse_formula, parse_right_side
from inla_me.spec.schema import CovariateSpec, ModelSpec

_SUMMARY = re.compile(r"(slope|average)\((?:log\((.+)\)|(.+))\)")
_KEYS_OF_A_MARKER = {
    *("time", "subject", "errors", "observed", "imputation", "type", "scale", "bounds"),
    *("error_sd", "error_weights", "error_by", "reading_offset", "lower_limit", "upper_limit"),
}
_KEYS_THAT_EXCLUDE_MARKERS = ("survey", "error_correlations", "outcome_errors", "outcome_sd", "auxiliary")
_KEYS_THAT_EXCLUDE_A_COVARIATE = ("missingness", "berkson_group")


class Summary(NamedTuple):
    """A formula takes it as a column with this name."""

    name: str
    kind: str  # slope or average
    marker: str
    is_of_log: bool


def as_summary(name: str) -> Summary | None:
    found = _SUMMARY.fullmatch(name)
    return Summary(name, found[1], found[2] or found[3], bool(found[2])) if found else None


def markers(spec: ModelSpec) -> dict[str, CovariateSpec]:
    return {name: keys for name, keys in spec.covariates.items() if keys.time}


def summaries(spec: ModelSpec) -> list[Summary]:
    found = map(as_summary, parse_formula(spec.formula)[1].columns)
    return [each for each in found if each and each.marker in markers(spec)]


def clock(spec: ModelSpec) -> tuple[str, str]:
    """The columns of subjects and of times, which all the markers share."""
    keys = next(iter(markers(spec).values()))
    return str(keys.subject), str(keys.time)


def check_markers(spec: ModelSpec) -> None:
    if not (found := markers(spec)):
        return
    for name, keys in found.items():
        _check_marker(name, keys)
    if len({(keys.subject, keys.time) for keys in found.values()}) > 1:
        raise InputError(
            "All covariates with `time` must have the same `subject` and `time`. Give each visit one row, and leave a "
            "marker's cell empty where it was not read."
        )
    for key in _KEYS_THAT_EXCLUDE_MARKERS:
        if getattr(spec, key) not in (None, ()):
            raise InputError(f"`{key}` cannot be combined with a covariate that has `time`. Remove one of the two.")
    if spec.gaps == "donors":
        raise InputError("Donors cannot fill gaps in a model with `time`. Remove `gaps`.")
    if spec.ties == "efron":
        raise InputError("With `time`, events are taken at their recorded times. Remove `ties`.")
    changing = {*found, *(each.name for each in summaries(spec))}
    for name, keys in spec.covariates.items():
        if held := changing.intersection(parse_right_side(keys.imputation or "1").columns):
            raise InputError(
                f"The imputation model of {name!r} holds {min(held)!r}, which changes over time. Remove it: markers "
                "are tied to each other by their random effects, and to other covariates by their own models."
            )
        if keys.scale == "scores" or keys.is_long_run_mean:
            raise InputError(f"With `time`, {name!r} must be on the linear, log or logit scale, and no usual intake.")
        for key in _KEYS_THAT_EXCLUDE_A_COVARIATE:
            if getattr(keys, key):
                raise InputError(f"`{key}` of {name!r} cannot be combined with `time`. Remove one of the two.")


def _check_marker(name: str, keys: CovariateSpec) -> None:
    if not keys.subject:
        raise InputError(f"Covariate {name!r}: `time` needs `subject`, the column that says whose each visit is.")
    if set(keys.errors) != {"classical"} or keys.type not in (None, "continuous"):
        raise InputError(
            f"Covariate {name!r}: with `time`, readings are numbers that scatter around a course. Set `errors` to "
            "classical. For a value that holds exactly until the next visit, take it out of `covariates`."
        )
    plain = CovariateSpec()
    for key, value in keys:
        if key not in _KEYS_OF_A_MARKER and value != getattr(plain, key):
            raise InputError(f"Covariate {name!r}: `{key}` cannot be combined with `time`. Remove one of the two.")


def refuse_markers(spec: ModelSpec, what: str, advice: str) -> None:
    if found := markers(spec):
        raise InputError(f"{what} is not available where {next(iter(found))!r} changes over `time`. {advice}")
