"""The spatial field's mesh and map, a stored fit, and R-INLA against a dense Gaussian process."""

import gzip
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.sparse.linalg import splu

import inla_me as me
from accuracy import assert_close
from gaussian_process import CORNER, FORMULA, gaussian_truth, matern, model_of, surveyed
from inla_me.analyses import maps
from inla_me.design.effects.matern import unresolved
from inla_me.results.storage import fitted_keys
from support import DATA, design_of, fit_quietly


@pytest.fixture
def survey():
    return surveyed(90)


def spatial_field(data):
    design = design_of(me.Model(FORMULA, data))
    return design, design.fields[0]


def test_the_mesh_gives_the_matern_covariance(survey):
    design, field = spatial_field(survey)
    weights = field.structure.weights(np.array([[0.5, 3500 / field.structure.mesh.extent]]))[0]
    precision = sum(weight * matrix for weight, matrix in zip(weights, field.structure.matrices(), strict=True))
    projector = np.zeros((len(survey), field.size))
    for product in design.outcome.predictor.products:
        projector[np.arange(len(survey)), product.elements[0].at] += product.weight
    places = survey[["east", "north"]]
    covariance = projector @ splu(precision.tocsc()).solve(projector.T)
    np.testing.assert_allclose(covariance, 2 * matern(places, places, 3500), atol=0.06)
    own = np.array([[0.5, 3500 / field.structure.mesh.extent], [1.0, 1.0]])
    other = sum(w * each for w, each in zip(field.structure.weights(own)[1], field.structure.matrices(), strict=True))
    exact = [np.log(np.abs(splu(each.tocsc()).U.diagonal())).sum() for each in (precision, other)]
    assert np.diff(field.structure.log_determinant(own)) == pytest.approx(np.diff(exact))


def test_the_default_prior_of_the_range_scales_with_the_map(survey):
    in_km = survey.assign(east=survey.east / 1000 - 500, north=survey.north / 1000)
    (metres, first), (kilometres, second) = spatial_field(survey), spatial_field(in_km)
    np.testing.assert_array_equal(first.structure.mesh.nodes, second.structure.mesh.nodes)
    medians = [design.parameters[first.parameters[1]].prior.quantile(0.5) for design in (metres, kilometres)]
    assert medians[0] == pytest.approx(1000 * medians[1]) and 2000 < medians[0] < 4000


def test_a_range_too_short_for_the_mesh_is_a_warning(survey):
    design, _ = spatial_field(survey)
    assert not unresolved(design, np.full((5, len(design.parameters)), 0.2))
    assert "resolves poorly" in unresolved(design, np.full((5, len(design.parameters)), 0.05))[0]


@pytest.mark.parametrize(
    ("formula", "change", "expected"),
    [
        (FORMULA, {"east": np.where(np.arange(90) == 4, np.nan, np.arange(90))}, "It is a coordinate"),
        (FORMULA, {"east": 1, "north": 2}, "distinct values"),
        ("y ~ matern(east, east)", {}, "one column twice"),
    ],
)
def test_bad_coordinates_are_refused(survey, formula, change, expected):
    with pytest.raises(me.InputError, match=expected):
        me.Model(formula, survey.assign(**change))


def test_the_map_is_cut_to_where_there_are_data():
    data = surveyed(400)
    is_sea = (data.east - CORNER[0] > 3000) & (data.north - CORNER[1] > 2000)
    structure = spatial_field(data[~is_sea])[1].structure
    grid = maps._grid(structure, 40)
    kept = {*map(tuple, maps._near_data(structure, grid))}
    is_kept, (east, north) = np.array([tuple(cell) in kept for cell in grid]), (grid - CORNER).T
    assert not is_kept[(east > 4200) & (north > 3200)].any()
    assert is_kept[(np.abs(east - 1500) < 1300) & (np.abs(north - 3500) < 3300)].mean() > 0.98


def test_a_stored_fit_keeps_its_degrees_as_lengths_and_its_numbers():
    """It was made on R-INLA before longitude and latitude were projected, and is stored with what it gave then."""
    stored = pickle.loads(gzip.decompress((DATA / "stored" / "matern-format-2.pickle.gz").read_bytes()))
    for fit in (stored["fit"], pickle.loads(pickle.dumps(stored["fit"]))):
        assert fit._result.design.fields[0].structure.projection is None
        assert fitted_keys(fit._result.problem)["degrees"] == []
        pd.testing.assert_frame_equal(fit.summary()[[*stored["summary"]]], pd.DataFrame(stored["summary"]))
        predicted = fit.predict(pd.DataFrame(stored["new"]))
        pd.testing.assert_frame_equal(predicted[[*stored["predicted"]]], pd.DataFrame(stored["predicted"]))
        grid, before = fit.map(resolution=12), pd.DataFrame(stored["map"])
        assert len(grid) > len(before) / 2
        pd.testing.assert_frame_equal(grid, before[before.lon.round(8).isin(grid.lon.round(8))].reset_index(drop=True))


@pytest.mark.rinla
@pytest.mark.thorough
def test_rinla_is_near_a_dense_gaussian_process_and_is_cross_checked(survey):
    offsets = {"inside": (5000, 3500), "edge": (9900, 200), "outside": (12_500, 3000), "far": (90_000, 0)}
    new = (pd.DataFrame(offsets, index=["east", "north"]).T + CORNER).assign(z=1.0)
    fit = pickle.loads(pickle.dumps(fit_quietly(model_of(survey), "rinla")))
    found = pd.concat([fit.summary(), fit.predict(new).reset_index(names="parameter")])
    assert_close(found, gaussian_truth(survey, new), 0.3, 0.25)
    assert "Cross-checked" in repr(fit) and "unchecked" not in repr(fit)
