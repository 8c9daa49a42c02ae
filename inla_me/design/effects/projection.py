"""Longitude and latitude as kilometres east and north of their centre: the azimuthal equidistant projection."""

from dataclasses import dataclass

import numpy as np

from inla_me.arrays import Floats

EARTH_RADIUS = 6371.0


def _directions(degrees: Floats) -> Floats:
    longitude, latitude = np.radians(degrees).T
    return np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1)


@dataclass(frozen=True)
class Projection:
    """Places in degrees have their longitude first, or their latitude if `is_swapped`."""

    longitude: float
    latitude: float
    is_swapped: bool

    @classmethod
    def around(cls, degrees: Floats, *, is_swapped: bool) -> "Projection":
        degrees = np.unique(degrees[:, ::-1] if is_swapped else degrees, axis=0)
        x, y, z = _directions(degrees).mean(axis=0)
        longitude = float(np.degrees(np.arctan2(y, x)))
        # The data may count their longitudes from 0 to 360.
        longitude += 360 * round((degrees[-1, 0] - longitude) / 360)
        return cls(longitude, float(np.degrees(np.arctan2(z, np.hypot(x, y)))), is_swapped)

    @property
    def order(self) -> list[int]:
        """The columns of longitude and of latitude."""
        return [1, 0] if self.is_swapped else [0, 1]

    @property
    def _axes(self) -> Floats:
        """East, north and up, at the centre."""
        centre = [self.longitude, self.latitude]
        return _directions(np.array([[self.longitude + 90, 0], [self.longitude, self.latitude + 90], centre]))

    def kilometres(self, degrees: Floats) -> Floats:
        seen = _directions(degrees[:, self.order]) @ self._axes.T
        bearing, angle = np.arctan2(seen[:, 1], seen[:, 0]), np.arctan2(np.hypot(*seen[:, :2].T), seen[:, 2])
        return EARTH_RADIUS * angle[:, None] * np.column_stack([np.cos(bearing), np.sin(bearing)])

    def degrees(self, kilometres: Floats) -> Floats:
        """Longitudes run on across the date line."""
        angle = np.hypot(*kilometres.T) / EARTH_RADIUS
        seen = np.column_stack([kilometres / EARTH_RADIUS * np.sinc(angle / np.pi)[:, None], np.cos(angle)])
        x, y, z = (seen @ self._axes).T
        longitude = (np.degrees(np.arctan2(y, x)) - self.longitude + 180) % 360 - 180 + self.longitude
        return np.column_stack([longitude, np.degrees(np.arctan2(z, np.hypot(x, y)))])[:, self.order]
