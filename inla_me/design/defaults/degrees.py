"""Which coordinates of spatial fields are longitude and latitude."""

import re

import numpy as np

from inla_me.arrays import Floats
from inla_me.design.effects.projection import EARTH_RADIUS
from inla_me.errors import InputError
from inla_me.spec.checks import right_sides
from inla_me.spec.formula import Effect
from inla_me.spec.priors import Fixed
from inla_me.spec.schema import ModelSpec
from inla_me.tables.table import Table

_LONGITUDE = re.compile(r"(?i)(.*[_. ])?(lon|long|lng)([_. ].*)?|.*longitude.*")
_LATITUDE = re.compile(r"(?i)(.*[_. ])?lat([_. ].*)?|.*latitude.*")
_KILOMETRES_IN_A_DEGREE = np.radians(EARTH_RADIUS)


def with_degrees(spec: ModelSpec, table: Table, *, is_derived: bool) -> tuple[ModelSpec, tuple[str, ...]]:
    """With the key `degrees` written out if the model has a spatial field; and any warnings."""
    effects = [
        *dict.fromkeys(effect for side in right_sides(spec) for effect in side.effects if effect.kind == "matern")
    ]
    if spec.degrees and not is_derived:
        _require_pairs(spec.degrees, effects)
    if spec.degrees is not None or not effects:
        return spec, ()
    degrees, warnings = list[str](), []
    for effect in effects:
        longitudes, latitudes = ([*filter(kind.fullmatch, effect.columns)] for kind in (_LONGITUDE, _LATITUDE))
        if not (longitudes or latitudes) or not all(column in table for column in effect.columns):
            continue
        is_named = len(longitudes) == len(latitudes) == 1 and longitudes != latitudes
        columns = [*longitudes, *latitudes] if is_named else effect.columns
        places = np.column_stack([table.numbers(column) for column in columns])
        # Metres are often stored under such names. A few strays among degrees are refused later.
        if not np.all(np.median(np.abs(places), axis=0) <= 360):
            continue
        if is_named and np.median(np.abs(places[:, 1])) <= 90 and not _has_range_in_degrees(spec, places):
            degrees += columns
            continue
        warnings.append(
            f"{effect.text} takes its coordinates as lengths in one unit, which degrees are not. If they are degrees, "
            "name the longitude and the latitude under `degrees`, and give any prior of the range in kilometres. "
            "If not, set `degrees` to []."
        )
    return spec.replace(degrees=tuple(degrees)), tuple(warnings)


def _require_pairs(degrees: tuple[str, ...], effects: list[Effect]) -> None:
    coordinates = [set(effect.columns) for effect in effects]
    if any(set(degrees[at : at + 2]) not in coordinates for at in range(0, len(degrees), 2)):
        raise InputError(
            f"`degrees` has {', '.join(degrees)}, but must name the two columns of a matern() term: its longitude, "
            f"then its latitude. This model has {' and '.join(effect.text for effect in effects) or 'no such term'}."
        )


def _has_range_in_degrees(spec: ModelSpec, places: Floats) -> bool:
    """Projecting would change what such a prior means. It suits the map's size in degrees better than in kilometres."""
    priors = [prior for name, prior in spec.priors.items() if name.partition("[")[0].strip() == "range"]
    medians = [prior.value if isinstance(prior, Fixed) else prior.quantile(np.array(0.5)) for prior in priors]
    longitudes = min(places[:, 0] % 360, (places[:, 0] + 180) % 360, key=np.ptp)
    typical = np.hypot(np.ptp(longitudes), np.ptp(places[:, 1])) / 4
    return any(median is not None and median < typical * _KILOMETRES_IN_A_DEGREE**0.5 / 2 for median in medians)
