"""The one schema of a model, for Python and for model files."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, fields
from functools import cache
from numbers import Real
from typing import Annotated, Any, Literal, Self, TypeVar

import pydantic
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field
from pydantic_core import ErrorDetails

from inla_me.errors import InputError, suggest
from inla_me.spec.priors import PRIORS, Prior

_MOST_PROBLEMS_SHOWN = 5
_RANGE = re.compile(r"(.{0,100}?)(\d{1,4})(\D{0,100}?) ?\.\. ?\1(\d{1,4})\3")
_LONG_RUN_MEANS = ("daily", "episodic")
_Item = TypeVar("_Item")


def _as_list(value: object) -> object:
    if value is None:
        return ()
    return [value] if isinstance(value, str | Real) else value


def _as_mappings(value: object) -> object:
    return [value] if isinstance(value, Mapping) else _as_list(value)


def _lowered(value: object) -> object:
    if isinstance(value, list | tuple):
        return [_lowered(each) for each in value]
    return "_".join(value.lower().split()) if isinstance(value, str) else value


def _by_name(value: object) -> object:
    """A list of names stands for covariates with no keys."""
    names = _as_list(value)
    if isinstance(names, Mapping) or not isinstance(names, Collection):
        return value
    if not all(isinstance(name, str | Real) for name in names):
        raise ValueError("a list holds only names, as in [x, v]. To give keys, write `x: {errors: classical}`.")
    return {name: {} for name in names}


def _true_or_names(value: object) -> object:
    """A model file's values all arrive as text, and a column may well be called y or t."""
    words = {"true": True, "yes": True, "false": False, "no": False}
    return words.get(value.lower(), value) if isinstance(value, str) else value


def _as_text(value: object) -> object:
    return str(value) if isinstance(value, bool) else value


def _with_ranges(value: object) -> object:
    """`w08..w10` stands for w08, w09 and w10."""
    entries = _as_list(value)
    if not isinstance(entries, Iterable):
        return entries
    names = []
    for entry in entries:
        if found := _RANGE.fullmatch(str(entry).strip()):
            stem, first, ending, last = found.groups()
            names += [f"{stem}{number:0{len(first)}}{ending}" for number in range(int(first), int(last) + 1)] or [entry]
        else:
            names.append(entry)
    return names


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError(f"the lower bound comes first, and must be below the upper; got {list(pair)}.")
    return pair


OneOrMore = Annotated[tuple[_Item, ...], BeforeValidator(_as_list)]
Number = Annotated[float, Field(allow_inf_nan=False)]
_Breaks = Annotated[OneOrMore[Number], Field(max_length=99)]
NumberOrColumn = Annotated[Number | str, Field(union_mode="left_to_right")]
_EmptyIfNone = BeforeValidator(lambda value: {} if value is None else value)


@cache
def _holds_our_words(model: type[BaseModel], key: str) -> bool:
    return key in ("family", "link") or "Literal" in str(model.model_fields[key].annotation)


class _Strict(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, coerce_numbers_to_str=True, use_attribute_docstrings=True, defer_build=True
    )

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _in_lower_case(cls, value: object, info: pydantic.ValidationInfo) -> object:
        """Our own words, such as a family's name, may be written in any case; the names of columns are kept."""
        key = info.field_name or ""
        if key == "priors" and isinstance(value, Mapping):
            return {
                name: {**prior, "dist": _lowered(prior["dist"])}
                if isinstance(prior, Mapping) and "dist" in prior
                else prior
                for name, prior in value.items()
            }
        return _lowered(value) if _holds_our_words(cls, key) else value

    def replace(self, **changes: Any) -> Self:
        return type(self)(**{**dict(self), **changes})


class _CovariateKeys(_Strict):
    """A covariate that is mismeasured, missing or both."""

    model_config = ConfigDict(title="Covariate", from_attributes=False)

    observed: OneOrMore[str] = ()
    """The columns of readings; by default, the column with the covariate's name."""
    errors: OneOrMore[Literal["classical", "berkson", "misclassification"]] = ()
    """The kinds of error. With none, readings are exact and only missing."""
    type: Literal["continuous", "binary", "categorical"] | None = None
    """By default: categorical if readings are text, binary if they are exact and 0 or 1, else continuous."""
    scale: Literal["linear", "log", "logit", "scores"] | None = None
    """On which it is modelled and its errors add. `scores` suits an exact column of any shape."""
    bounds: Annotated[tuple[Number, Number], AfterValidator(_rising)] = (0.0, 1.0)
    """For the logit scale: the lowest and the highest possible value."""
    impute_within: Annotated[tuple[Number, Number], AfterValidator(_rising)] | None = None
    """For the scale of scores: the least and the most that is imputed. Observed values stay as they are."""
    distribution: Literal["normal", "t", "mixture", "daily", "episodic"] | None = None
    """Of the imputation model's residual, by default normal. Or a usual intake: daily, or episodic with zeros."""
    lower_limit: NumberOrColumn | None = None
    """A detection limit, as a number or a column: a reading at or below it is known only to be so."""
    upper_limit: NumberOrColumn | None = None
    """Likewise, for a reading at or above it."""
    imputation: str | None = None
    """Right-hand side of the imputation model; by default, the formula's exact covariates."""
    slope_sd: Annotated[Number, Field(gt=0)] | None = None
    """For a category: the prior SD of its imputation model's slopes, in log odds for a contrast or for two SDs."""
    missingness: str | None = None
    """Right-hand side of a logistic model for having no reading. It may hold the covariate itself."""
    error_sd: OneOrMore[NumberOrColumn] = ()
    """Known SD of the classical error: a number or a column, or one for each column of readings."""
    reliability: Annotated[Number, Field(gt=0, le=1)] | None = None
    """In place of error_sd: the true value's share of one reading's variance, as a test's manual gives it."""
    error_ratio: Annotated[Number, Field(gt=1e-12, lt=1e12)] | None = None
    """In place of error_sd: the outcome's residual variance over the error's variance, as in Deming regression."""
    error_weights: OneOrMore[NumberOrColumn] = ()
    """Relative precision of the classical error, given like error_sd; the common factor is estimated."""
    error_by: str | None = None
    """A column of groups, or a binary outcome, each of whose values has its own error or misclassification."""
    berkson_sd: NumberOrColumn | None = None
    """Known SD of the Berkson error: a number or a column."""
    berkson_weights: str | None = None
    """A column of relative precisions of the Berkson error."""
    berkson_group: str | None = None
    """A column of groups; the rows of a group share one Berkson error."""
    imputation_weights: str | None = None
    """A column of relative precisions in the imputation model."""
    reading_offset: OneOrMore[NumberOrColumn] = ()
    """Known bias, given like error_sd: a reading is the true value plus this, plus error."""
    reading_predictors: Annotated[dict[str, OneOrMore[NumberOrColumn]], _EmptyIfNone] = {}
    """What shifts a reading by an estimated amount, such as a weekend: each by its name, given like error_sd."""
    reading_reference: Annotated[dict[str, Number], _EmptyIfNone] = {}
    """The values of those predictors that the true value stands for; by default 0."""
    biased: Annotated[dict[str, OneOrMore[str]], _EmptyIfNone] = {}
    """Instruments whose intercept, slope and precision are estimated, each with its columns of readings."""
    bias_predictors: Annotated[dict[str, str], _EmptyIfNone] = {}
    """By instrument: a right-hand side of the covariates that its bias depends on."""
    personal_bias: OneOrMore[str] = ()
    """The instruments in whose repeated readings each person errs the same way."""
    validation: str | None = None
    """A column that holds the true value in some rows."""
    subject: str | None = None
    """A column of subjects; the rows of a subject share one true value."""
    time: str | None = None
    """With `subject`: a column of the visits' times, on the outcome's scale. The true value is a course over it."""

    @pydantic.model_validator(mode="before")
    @classmethod
    def _with_implied_scale(cls, keys: Any) -> Any:
        if (
            isinstance(keys, Mapping)
            and _lowered(keys.get("distribution")) in _LONG_RUN_MEANS
            and not keys.get("scale")
        ):
            return {**keys, "scale": "log"}
        return keys

    @property
    def is_long_run_mean(self) -> bool:
        """Whether the true value is the mean of a person's days, where the model is of their logarithms."""
        return self.distribution in _LONG_RUN_MEANS


class Covariate(_CovariateKeys):
    """A covariate that is mismeasured, missing or both. The keywords are those of a model file."""

    def __init__(self, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except pydantic.ValidationError as error:
            raise _explained(error, within=("covariates", "")) from None


class ErrorCorrelation(_Strict):
    """Two errors that are correlated, reading by reading."""

    between: tuple[str, str]
    """The two covariates, or a covariate and the outcome's column."""
    value: NumberOrColumn | None = None
    """The correlation, a number or a column; by default it is estimated."""


class Survey(_Strict):
    """A sampling design. Intervals then reflect it."""

    weights: str | None = None
    """A column of sampling weights. 0 leaves a row out, but keeps it in the design."""
    strata: str | None = None
    """A column of sampling strata."""
    cluster: str | None = None
    """A column of primary sampling units, within the strata; by default each row or subject is one."""
    replicate_weights: Annotated[tuple[str, ...], BeforeValidator(_with_ranges)] = ()
    """In place of strata and clusters: the columns of replicate weights, as a list or a range such as rw1..rw80."""
    replicate_method: Literal["brr", "jk1", "jk2", "jkn", "sdr", "bootstrap"] | None = None
    """Balanced half-samples; the unstratified, paired or stratified jackknife; successive differences; or bootstrap."""
    fay: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    """For brr: Fay's factor, the share of its weight that a half-sample keeps when it is left out."""
    replicate_scale: OneOrMore[Annotated[Number, Field(ge=0)]] = ()
    """What a replicate's squared deviation is multiplied by: one number, or one for each. jkn needs it."""


class ModelSpec(_Strict):
    """An inla-me model."""

    formula: str
    """R style, such as `y ~ x * z + (1 | group)` or `surv(time, event) ~ x`."""
    family: str = "gaussian"
    """Such as gaussian, student_t, binomial, ordinal, poisson, weibull or cox; or a likelihood of R-INLA."""
    link: str | None = None
    """For the binomial family: logit (the default), probit or cloglog."""
    variant: Annotated[int, Field(ge=0, le=1)] | None = None
    """For the weibull family: 0 (proportional hazards, the default) or 1 (accelerated failure time)."""
    event: Annotated[str | None, BeforeValidator(_as_text)] = None
    """For the binomial family: which of the outcome's two values is the event."""
    trials: NumberOrColumn | None = None
    """For the binomial family: the number of trials, or their column."""
    weights: str | None = None
    """For the gaussian family: a column of relative precisions of the outcome."""
    survey: Survey | None = None
    """The sampling design: its `weights`, with `strata` and `cluster` or with `replicate_weights`."""
    outcome_sd: NumberOrColumn | None = None
    """For the gaussian family: the known SD of the outcome's error, beside the residual's. 0 is an exact value."""
    outcome_errors: Literal["misclassification", "classical"] | None = None
    """For a binary outcome that is sometimes wrong; or a gaussian one that is a noisy line in the true outcome."""
    outcome_validation: str | None = None
    """With `outcome_errors`: a column that holds the true outcome in some rows."""
    outcome_subject: str | None = None
    """A column of subjects whose outcome is copied onto each of their rows, and counts once; by default detected."""
    intervals: Annotated[int, Field(ge=1, le=100)] | None = None
    """For the cox family: how many intervals the baseline hazard has, with equally many events in each."""
    breaks: _Breaks | dict[str, _Breaks] = ()
    """For the cox family: the times at which the baseline hazard steps; with strata or causes, also a list for each."""
    ties: Literal["efron", "none"] | None = None
    """For the cox family: how tied event times are taken. By default efron; with `breaks` or `intervals`, none."""
    covariates: Annotated[dict[str, Annotated[_CovariateKeys, _EmptyIfNone]], BeforeValidator(_by_name)] = {}
    """The covariates that are mismeasured or missing, by their names in the formula; or only a list of names."""
    impute_missing: bool = False
    """Whether to impute every incomplete column of the formula that is not under `covariates`."""
    auxiliary: OneOrMore[str] = ()
    """Columns that help to fill gaps, in covariates or the outcome, but are no part of the question."""
    gaps: Literal["joint", "donors", "auto"] | None = None
    """What fills gaps in covariates. `auto` takes donors where the data contradict the formula and that matters."""
    error_correlations: Annotated[tuple[ErrorCorrelation, ...], BeforeValidator(_as_mappings)] = ()
    """Pairs of covariates, or a covariate and the outcome, whose errors are correlated."""
    priors: Annotated[dict[str, Annotated[Prior, Field(discriminator="dist")]], _EmptyIfNone] = {}
    """By parameter, or by kind of parameter; the more specific key wins."""
    neighbours: dict[str, dict[str, OneOrMore[str]] | str] = {}
    """For besag and bym2, by column: each area's neighbours, or a table with one pair of areas a row."""
    degrees: tuple[str, ...] | None = None
    """For matern: the columns of longitude and of latitude, or [] for none. By default their names tell."""
    missing_values: OneOrMore[str] | dict[str, OneOrMore[str]] = ()
    """Further codes for a missing value, such as -99: a list for all columns, or lists by column."""
    as_is: Annotated[pydantic.StrictBool | OneOrMore[str], BeforeValidator(_true_or_names)] = False
    """Columns to read exactly as they stand, with no guess at what a cell means; or true, for every cell and row."""
    sheet: str | None = None
    """The sheet of a workbook, by name."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark of numbers that are stored as text; by default it is detected."""


class ModelFile(ModelSpec):
    """An inla-me model file."""

    model_config = ConfigDict(title="inla-me model file")

    data: str | None = None
    """The table's path, relative to the model file."""


CovariateSpec = _CovariateKeys
_Spec = TypeVar("_Spec", bound=ModelSpec)


def validate(kind: type[_Spec], keys: Mapping[str, Any]) -> _Spec:
    try:
        return kind.model_validate(keys)
    except pydantic.ValidationError as error:
        raise _explained(error) from None


def plain_keys(spec: ModelSpec) -> dict[str, Any]:
    """The keys of a model file that says the same, less its data."""
    keys = spec.model_dump(mode="json", exclude_defaults=True)
    priors = {
        name: {key: value for key, value in asdict(prior).items() if value is not None}
        for name, prior in spec.priors.items()
    }
    return keys | {"family": spec.family, "priors": priors}


def json_schema() -> dict[str, Any]:
    """The schema of a model file, for editors."""
    schema = ModelFile.model_json_schema()
    covariates = schema["properties"]["covariates"]
    by_name = {key: covariates.pop(key) for key in ("type", "additionalProperties")}
    covariates["anyOf"] = [by_name, {"type": "array", "items": {"type": "string"}}]
    return _widened(schema)


def _widened(node: Any) -> Any:
    """Admit what validation coerces: a single item for a list, and a number for a name."""
    if isinstance(node, list):
        return [_widened(item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: _widened(value) for key, value in node.items()}
    if node.get("type") == "string" and not {"enum", "const"} & node.keys():
        node["type"] = ["string", "number"]
    if node.get("type") == "array" and "items" in node:
        node["anyOf"] = [{"type": node.pop("type"), "items": node["items"]}, node.pop("items")]
    return node


def _explained(error: pydantic.ValidationError, within: tuple[str, ...] = ()) -> InputError:
    problems: dict[str, str] = {}
    for details in error.errors():
        path = [*within, *(part for part in details["loc"] if isinstance(part, str))]
        # Pydantic names each member of a union in the path. The first member's complaint is enough.
        members = [at for at, part in enumerate(path) if part.startswith(("function-", "dict[", "tuple["))]
        shown = [part for part in path[: min(members, default=None)] if part not in ("", "float", "str")]
        place = ".".join(shown[:2] + shown[3:] if shown[:1] == ["priors"] else shown) or "the model"
        problems.setdefault(place, f"{place}: {_describe(details, path)}")
    return InputError("\n".join(list(problems.values())[:_MOST_PROBLEMS_SHOWN]))


def _allowed_keys(path: Sequence[str]) -> list[str]:
    if len(path) > 2 and path[0] == "covariates":
        return list(_CovariateKeys.model_fields)
    if len(path) > 1 and path[0] == "error_correlations":
        return list(ErrorCorrelation.model_fields)
    if len(path) > 2 and path[0] == "priors" and path[2] in PRIORS:
        return [field.name for field in fields(PRIORS[path[2]])]
    if len(path) > 1 and path[0] == "survey":
        return list(Survey.model_fields)
    return list(ModelFile.model_fields)


def _describe(details: ErrorDetails, path: Sequence[str]) -> str:
    kind, given, context = details["type"], details["input"], details.get("ctx", {})
    if kind in ("extra_forbidden", "unexpected_keyword_argument"):
        return f"unknown key. {suggest(path[-1] if path else '', _allowed_keys(path))}"
    if path[-1:] in (["bounds"], ["impute_within"]) and kind != "value_error":
        return "this must be two numbers, such as [0, 100]."
    if path == ["error_correlations", "between"] and kind != "extra_forbidden":
        return "this must be two names, such as [x, v]."
    if kind == "missing":
        return "this key is required. Add it."
    if kind == "union_tag_invalid":
        return f"unknown distribution {context['tag']!r}. {suggest(context['tag'], PRIORS)}"
    if kind == "union_tag_not_found" or (kind == "model_attributes_type" and path[:1] == ["priors"]):
        return f"a prior is written like {{dist: normal, mean: 0, sd: 1}}, with dist one of {', '.join(PRIORS)}."
    if kind == "literal_error":
        return f"{given!r:.60} is not allowed. {suggest(given, context['expected'].split(chr(39))[1::2])}"
    if kind == "value_error":
        return str(context["error"])
    if kind == "model_type":
        return f"this must be a set of keys and values; got {given!r:.60}."
    return f"{details['msg'].replace('Input', 'this').replace('tuple', 'list')}; got {given!r:.60}."
