"""Gaussian levels that tie a reading to true values."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from inla_me.arrays import Floats, Ints, constant
from inla_me.design.draft import Draft
from inla_me.design.types import FieldTerm, Level, LevelKind, Predictor
from inla_me.distributions import GAUSSIAN, Response
from inla_me.distributions.censored import CensoredNormal
from inla_me.errors import InputError

_NO_ERROR = 1e-5  # of a covariate's SD; it stands for an error SD of 0


def known_weight(sd: Floats, scale: float) -> Floats:
    return np.maximum(sd / scale, _NO_ERROR) ** -2


def link_level(
    kind: LevelKind, name: str | None, values: Floats, terms: Sequence[FieldTerm], rows: Ints, *, exact: bool = False
) -> Level:
    """A Gaussian level whose predictor is just these terms, which are given for every data row."""
    predictor = Predictor(constant(0, len(rows)), np.empty((len(rows), 0)), (), tuple(t.take(rows) for t in terms))
    return Level(kind, name, GAUSSIAN, Response(values, constant(1, len(rows))), predictor, rows, exact=exact)


def with_columns(predictor: Predictor, columns: Floats, parameters: Sequence[int]) -> Predictor:
    return replace(
        predictor, columns=np.hstack([predictor.columns, columns]), parameters=(*predictor.parameters, *parameters)
    )


def with_multiple(
    predictor: Predictor, other: Predictor, weight: Floats, multiples: Mapping[int | None, int] | None
) -> Predictor:
    """Plus `weight` times another predictor, which has no offset; and times the factor of any `FitDraft.multiples`."""

    def coefficient(own: int | None) -> Any:
        return multiples[own] if multiples else own

    terms = (replace(t, weight=weight * t.weight, parameter=coefficient(t.parameter)) for t in other.terms)
    products = (replace(p, weight=weight * p.weight, parameter=coefficient(p.parameter)) for p in other.products)
    predictor = replace(predictor, terms=(*predictor.terms, *terms), products=(*predictor.products, *products))
    return with_columns(predictor, weight[:, None] * other.columns, [coefficient(at) for at in other.parameters])


def split_at_limits(level: Level) -> list[Level]:
    """A Gaussian level's rows that are known only to lie past a limit make a level of their own.

    If it is exact they are bounds of the field instead.
    """
    response = level.response
    if response.side is None:
        return [level]
    seen = replace(response, value=np.where(response.side == 0, response.value, np.nan), side=None)
    censored = replace(level.take(np.flatnonzero(response.side)), family=CensoredNormal())
    return [replace(level, response=seen), *([] if level.exact else [censored])]


def unidentified(name: str, error: str, parameter: str, ways: str) -> InputError:
    return InputError(
        f"Nothing identifies the variance of the {error} error in {name!r}. Give one of: {ways}; rows with "
        f"the true value (`validation`); or an informative prior on {parameter}."
    )


def relative_weights(draft: Draft, column: str | None, what: str) -> Floats:
    return draft.by_row(column or 1.0, np.ones(len(draft.table), dtype=bool), what)
