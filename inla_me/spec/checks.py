"""Mistakes that show without the data."""

from dataclasses import replace

from inla_me.distributions import Family, find_family
from inla_me.errors import InputError, suggest
from inla_me.spec.expression import Expression, encode_name
from inla_me.spec.formula import RightSide, parse_formula, parse_right_side
from inla_me.spec.instruments import check_instruments
from inla_me.spec.markers import check_markers, summaries
from inla_me.spec.schema import CovariateSpec, ModelSpec, Survey

# Keys that only make sense with a certain kind of error.
_NEEDS = {
    **dict.fromkeys(("error_sd", "error_weights", "reading_offset", "biased"), "classical"),
    **dict.fromkeys(("reliability", "error_ratio", "reading_predictors"), "classical"),
    **dict.fromkeys(("berkson_sd", "berkson_weights", "berkson_group"), "berkson"),
}
_RIVALS = (("error_sd", "error_weights"), ("berkson_sd", "berkson_weights"))


def _is_set(value: object) -> bool:
    return value not in (None, (), {})


def right_sides(spec: ModelSpec) -> list[RightSide]:
    texts = [
        text
        for keys in spec.covariates.values()
        for text in (keys.imputation, keys.missingness, *keys.bias_predictors.values())
    ]
    return [parse_formula(spec.formula)[1], *(parse_right_side(text) for text in texts if text is not None)]


def expected_columns(spec: ModelSpec) -> set[str]:
    """The main columns that the data must have."""
    named = {name for side in right_sides(spec) for name in side.columns} - spec.covariates.keys()
    named -= {each.name for each in summaries(spec)}
    readings = {column for name, keys in spec.covariates.items() for column in keys.observed or (name,)}
    sources = [spec.outcome_sd, spec.outcome_validation, *(pair.value for pair in spec.error_correlations)]
    sources += [
        each for keys in spec.covariates.values() for each in (keys.error_by, keys.lower_limit, keys.upper_limit)
    ]
    named |= {source for source in sources if isinstance(source, str)}
    return named | readings | set(spec.auxiliary) | set(parse_formula(spec.formula)[0].columns)


def group_columns(spec: ModelSpec) -> set[str]:
    """The columns that say which group, stratum or subject a row is in."""
    sides = right_sides(spec)
    effects = {column for side in sides for effect in side.groupings for column in effect.columns}
    strata = {column for side in sides for variable in side.strata for column in variable.columns}
    return effects | strata | {keys.subject for keys in spec.covariates.values() if keys.subject}


def log_size(spec: ModelSpec) -> Expression | None:
    """The logarithm of each row's trials or weight, where columns give them."""
    outcome, column = parse_formula(spec.formula)[0], spec.trials or spec.weights
    if outcome.failures:
        return Expression.parse(f"log({outcome.value.code} + {outcome.failures.code})")
    return Expression.parse(f"log({encode_name(column)})") if isinstance(column, str) else None


def check_spec(spec: ModelSpec) -> None:
    _check_family(spec)
    check_markers(spec)
    if spec.survey:
        _check_replicates(spec.survey)
    outcome, side = parse_formula(spec.formula)
    sides = right_sides(spec)
    if not outcome.columns:
        raise InputError(f"The outcome {outcome.label} holds no column. Name one left of the `~`.")
    if any(variable.column in outcome.value.columns for term in side.terms for variable in term):
        raise InputError(
            f"The outcome {outcome.value.label} is on both sides of the formula. Remove it from the right."
        )
    for term in (each.residuals for each in sides[1:] if each.residuals):
        raise InputError(f"{term.text} is for the outcome's formula. Elsewhere write (1 | {term.further[0]}).")
    used = {column for each in sides for column in each.columns} | {each.marker for each in summaries(spec)}
    # The outcome model conditions on the entry time and the trials, as it does on a covariate.
    explained = set(outcome.columns) - {*(outcome.entry.columns if outcome.entry else ()), *side.columns}
    explained -= {keys.time for keys in spec.covariates.values()}
    _check_auxiliary(spec)
    for name, keys in spec.covariates.items():
        if name in outcome.columns:
            raise InputError(
                f"{name!r} is the outcome, whose missing values need no model. Take it out of `covariates`."
            )
        if name not in used and name not in spec.auxiliary:
            raise InputError(f"The covariate {name!r} is not in the formula. {suggest(name, side.columns)}")
        imputation = parse_right_side(keys.imputation or "1")
        terms = tuple(term for term in imputation.terms if term != (log_size(spec),))
        predictors = set(replace(imputation, terms=terms).columns)
        if name in predictors:
            raise InputError(f"The imputation model of {name!r} holds {name!r} itself. Remove it.")
        if twice := explained & predictors:
            raise InputError(
                f"The imputation model of {name!r} holds the outcome {min(twice)!r}. The joint model already "
                "learns from the outcome, and this would count it twice. Remove it."
            )
        _check_covariate(name, keys)
    check_instruments(spec)
    for column in spec.covariates.keys() & group_columns(spec):
        raise InputError(f"{column!r} is under `covariates`, so it cannot also define groups. Use a complete column.")
    areas = {effect.column for side in sides for effect in side.effects if effect.kind in ("besag", "bym2")}
    for column in spec.neighbours.keys() - areas:
        raise InputError(f"`neighbours` lists {column!r}, but no besag({column}) or bym2({column}) term uses it.")


def _check_auxiliary(spec: ModelSpec) -> None:
    outcome, side = parse_formula(spec.formula)
    places = dict.fromkeys((*outcome.columns, *side.columns), "the formula")
    for name, keys in spec.covariates.items():
        if name not in spec.auxiliary:
            held = (
                column
                for text in (keys.imputation, keys.missingness)
                for column in parse_right_side(text or "1").columns
            )
            places |= dict.fromkeys((*held, *keys.observed, *filter(None, [keys.validation])), f"the model of {name!r}")
        elif keys.errors or keys.missingness or keys.observed:
            raise InputError(
                f"The auxiliary column {name!r} is taken as it stands. Give it no readings, errors or `missingness`."
            )
    for name in spec.auxiliary:
        if name in places:
            raise InputError(f"{name!r} is in {places[name]}, so it cannot also be `auxiliary`. Remove it from one.")


def family_of(spec: ModelSpec) -> Family:
    """With a survival outcome, lognormal and loglogistic mean what they do in R's survreg."""
    is_of_times = spec.family in ("lognormal", "loglogistic") and parse_formula(spec.formula)[0].event
    return find_family(f"{spec.family}_survival" if is_of_times else spec.family, spec.link, spec.variant)


def _check_family(spec: ModelSpec) -> None:
    family, outcome = family_of(spec), parse_formula(spec.formula)[0]
    if family.is_survival and not outcome.event:
        raise InputError(f"The {spec.family} family needs an outcome written surv(time, event).")
    if outcome.event and not family.is_survival:
        raise InputError(f"{outcome.label} needs a survival family, not {spec.family}. Set `family` to weibull or cox.")
    if spec.weights and family.kernel != "gaussian":
        raise InputError(
            f"`weights` belongs to the gaussian family, not to {spec.family}. For sampling weights, write "
            f"`survey: {{weights: {spec.weights}}}`; for a binomial outcome's number of trials, `trials`."
        )
    uses = {
        "`trials`": (spec.trials, family.takes_trials, "binomial"),
        "cbind(successes, failures)": (outcome.failures, family.takes_trials, "binomial"),
        "`intervals`": (spec.intervals, bool(family.steps), "cox"),
        "`breaks`": (spec.breaks, bool(family.steps), "cox"),
        "`ties`": (spec.ties, bool(family.steps), "cox"),
    }
    for key, (value, is_allowed, home) in uses.items():
        if _is_set(value) and not is_allowed:
            raise InputError(
                f"{key} belongs to the {home} family, not to {spec.family}. Remove it, or change `family`."
            )
    if spec.trials is not None and outcome.failures:
        raise InputError("Give the trials once: by `trials`, or by cbind(successes, failures).")
    if spec.intervals and spec.breaks:
        raise InputError("Give either `intervals` or `breaks`, not both.")


def _check_replicates(keys: Survey) -> None:
    columns, method = keys.replicate_weights, keys.replicate_method
    if not columns:
        if method or keys.fay or keys.replicate_scale:
            raise InputError("`survey` describes replicates, but lists none. Add `replicate_weights: rw1..rw80`.")
        return
    problems = {
        "need the full sample's `weights`. Add that column": not keys.weights,
        "stand in for `strata` and `cluster`. Give one or the other": keys.strata or keys.cluster,
        "must be two or more different columns beside `weights`, such as rw1..rw80": (
            len({*columns, keys.weights}) <= max(len(columns), 2)
        ),
        "need their `replicate_method`: brr, jk1, jk2, jkn, sdr or bootstrap": not method,
        "take `fay` only with the method brr, and no `replicate_scale`. Remove one": (
            keys.fay and (method != "brr" or keys.replicate_scale)
        ),
        "of the method jkn need `replicate_scale`: (n - 1) / n for a replicate whose stratum has n clusters": (
            method == "jkn" and not keys.replicate_scale
        ),
        f"take one `replicate_scale`, or one for each of the {len(columns)}": (
            len(keys.replicate_scale) not in (0, 1, len(columns))
        ),
    }
    for problem in (text for text, is_so in problems.items() if is_so):
        raise InputError(f"The survey's `replicate_weights` {problem}.")


def _check_covariate(name: str, spec: CovariateSpec) -> None:
    def refuse(problem: str) -> InputError:
        return InputError(f"Covariate {name!r}: {problem}")

    for key, error in _NEEDS.items():
        if _is_set(getattr(spec, key)) and error not in spec.errors:
            raise refuse(f"`{key}` describes {error} error. Add {error} to its `errors`, or remove `{key}`.")
    if spec.impute_within and spec.scale != "scores":
        raise refuse("`impute_within` goes with `scale: scores`. Add that, or remove it.")
    if spec.scale == "scores":
        for key in ("errors", "distribution", "lower_limit", "upper_limit"):
            if _is_set(getattr(spec, key)):
                raise refuse(f"`scale: scores` takes exact values as they are. Remove `{key}`, or change the `scale`.")
    for known, relative in _RIVALS:
        if _is_set(getattr(spec, known)) and _is_set(getattr(spec, relative)):
            raise refuse(f"`{known}` makes the error known, and `{relative}` estimates it. Keep one.")
    columns, is_noisy = spec.observed or (name,), bool({"classical", "misclassification"} & set(spec.errors))
    if len(set(columns)) < len(columns) or spec.validation in columns:
        raise refuse("a column is listed twice among its readings and `validation`. List each once.")
    if len(columns) > 1 and not is_noisy:
        raise refuse("replicate readings imply that they have error. Add classical to its `errors`.")
    if spec.validation and (not spec.errors or (spec.berkson_group and not is_noisy)):
        raise refuse("`validation` needs readings with an error of their own. Set its `errors`, or merge the columns.")
    for key in ("error_sd", "error_weights", "reading_offset"):
        if len(getattr(spec, key)) not in (0, 1, len(columns)):
            raise refuse(f"`{key}` takes one entry, or one for each of the {len(columns)} columns of readings.")
    biased = [column for group in spec.biased.values() for column in group]
    for column in biased:
        if column not in columns:
            raise refuse(f"the biased column {column!r} is not in `observed`. {suggest(column, columns)}")
    if len(set(biased)) < len(biased) or not all(spec.biased.values()):
        raise refuse("each instrument under `biased` needs columns of its own.")
    if "misclassification" in spec.errors and (len(set(spec.errors)) > 1 or spec.type == "continuous"):
        raise refuse("misclassification is for a binary covariate, and goes with no other error.")
