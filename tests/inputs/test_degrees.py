"""Longitude and latitude as the coordinates of a spatial field."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

import inla_me as me
from inla_me.analyses import maps
from inla_me.plots.maps import _aspect
from support import design_of


def region(longitude, latitude, size=2.0):
    rng = np.random.default_rng(1)
    lon, lat = rng.uniform(-size, size, (2, 30))
    return pd.DataFrame(
        {"lon": (longitude + lon + 180) % 360 - 180, "lat": latitude + lat / 2, "y": rng.normal(size=30)}
    )


def structure_of(model):
    return design_of(model).fields[0].structure


def great_circles(data):
    def haversine(a, b):
        return np.sin((a[1] - b[1]) / 2) ** 2 + np.cos(a[1]) * np.cos(b[1]) * np.sin((a[0] - b[0]) / 2) ** 2

    return 2 * 6371 * np.arcsin(np.sqrt(pdist(np.radians(data[["lon", "lat"]]), haversine)))


@pytest.mark.parametrize("formula", ["y ~ matern(lon, lat)", "y ~ matern(lat, lon)"])
@pytest.mark.parametrize("centre", [(10, 63), (180, -17), (-74, 41)])
def test_distances_are_great_circles_in_kilometres(formula, centre):
    data = region(*centre)
    model = pickle.loads(pickle.dumps(me.Model(formula, data)))
    structure = structure_of(model)
    np.testing.assert_allclose(pdist(structure.points) * structure.mesh.extent, great_circles(data), rtol=1e-3)
    gaps = structure.places_at(structure.points) - data[list(structure.columns)]
    np.testing.assert_allclose((gaps + 180) % 360, 180)
    assert "kilometres" in " ".join(design_of(model).notes) and not design_of(model).warnings


def test_the_maps_cells_are_square_on_the_ground():
    structure = structure_of(me.Model("y ~ matern(lon, lat)", region(180, 60)))
    cells = maps._near_data(structure, maps._grid(structure, 20))
    assert np.ptp(cells[:, 0]) < 4 and _aspect(pd.DataFrame(cells, columns=["x", "y"])) == pytest.approx(2, rel=0.02)


def test_the_key_overrules_the_names():
    data = region(10, 60)
    named = me.Model("y ~ matern(b, a)", data.rename(columns={"lon": "a", "lat": "b"}), degrees=["a", "b"])
    assert structure_of(named).projection.latitude == pytest.approx(60, abs=0.5)
    plain = me.Model("y ~ matern(lon, lat)", data, degrees=[])
    assert structure_of(plain).projection is None and not design_of(plain).warnings
    assert structure_of(me.Model("y ~ matern(lon, lat)", data * 1e4)).projection is None


def test_a_prior_of_the_range_in_degrees_keeps_its_meaning():
    def model(median):
        return me.Model("y ~ matern(lon, lat)", region(10, 60), priors={"range": me.LogNormal(np.log(median), 1)})

    assert structure_of(model(1)).projection is None and "under `degrees`" in design_of(model(1)).warnings[0]
    assert structure_of(model(80)).projection


def test_a_region_too_large_for_a_flat_map_is_a_warning():
    assert "too long" in design_of(me.Model("y ~ matern(lon, lat)", region(0, 0, 80))).warnings[0]


@pytest.mark.parametrize(
    ("keys", "latitude", "expected"),
    [({}, 999, "A latitude lies"), ({"degrees": ["lon"]}, 60, "two columns"), ({"degrees": ["lon", "y"]}, 60, "two")],
)
def test_bad_degrees_are_refused(keys, latitude, expected):
    data = region(10, 60)
    data.loc[3, "lat"] = latitude
    with pytest.raises(me.InputError, match=expected):
        me.Model("y ~ matern(lon, lat)", data, **keys)
