"""The likelihood of a course against a dense sum that shares no code with it."""

import numpy as np
import pytest
from scipy import special, stats

from inla_me.integrate.subjects.likelihood import SubjectLikelihood
from inla_me.integrate.target import Target
from inla_me.sample.density import Layout
from inla_me.sample.mode import find_mode
from inla_me.sample.surrogate import with_surrogate
from marker_studies import simulate
from support import design_of

BREAKS = [2.0, 4.0]
GRID = np.linspace(-5, 5, 35)
COMBINATIONS = [
    ("slope", "entry", "limit"),
    ("average", "weibull", "log"),
    ("square", "causes", "start-stop"),
    ("binary gaps", "product", "strata"),
    ("gaps", "weibull", "entry"),
    ("error",),
]
VALUES = {
    **{"alpha[x, Intercept]": 1.1, "alpha[x, year]": 0.15, "alpha[x, z]": 0.4, "tau_classical[x]": 2.5},
    **{"tau_group[x, id]": 1.2, "tau_slope[x, id, year]": 10, "rho_group[x, id, Intercept, year]": 0.3},
    **{"alpha[z, Intercept]": 0.2, "tau_imputation[z]": 1.3, "shape": 1.2},
}


def model_of(features, count=12):
    study = simulate(features, count, seed=3)
    covariates = {"x": study.keys["covariates"]["x"] | {"imputation": "year + z + (1 + year | id)"}}
    if {"gaps", "binary gaps", "error"} & set(features):
        covariates["z"] = study.keys["covariates"].get("z", {}) | {"imputation": "1"}
    return study, study.model(covariates=covariates, **({} if "weibull" in features else {"breaks": BREAKS}))


def some_values(design):
    rng, values = np.random.default_rng(0), {}
    for name in (parameter.name for parameter in design.parameters):
        values[name] = VALUES.get(name, rng.uniform(0.1, 0.4) - 3 * name.endswith("Intercept]"))
    return values


def log_hazard(values, features, cause, rows, t, level, slope, z):
    x = level + slope * t
    columns = {"Intercept": 1, "x": x, "log(x)": x, "z": z, "x:z": x * z, "I(x ** 2)": x**2, "slope(x)": slope}
    columns["average(log(x))"] = level + slope * t / 2
    eta = sum(values.get(f"beta[{cause}{name}]", 0) * column for name, column in columns.items())
    if "weibull" in features:
        return eta + np.log(values["shape"] * t ** (values["shape"] - 1))
    label = f"{rows['centre'].iloc[0]}, " if "strata" in features else cause
    steps = [values.get(f"baseline[{label}{k}]", 0) for k in (1, 2, 3)]
    return eta + np.take(steps, np.searchsorted(BREAKS, t))


def given_z(values, features, rows, z):
    first, second = (each.reshape(-1, 1) for each in np.meshgrid(GRID, GRID))
    rho = values["rho_group[x, id, Intercept, year]"]
    level = values["alpha[x, Intercept]"] + values["alpha[x, z]"] * z + first * values["tau_group[x, id]"] ** -0.5
    slope = (
        values["alpha[x, year]"]
        + (rho * first + (1 - rho**2) ** 0.5 * second) * values["tau_slope[x, id, year]"] ** -0.5
    )
    total = (stats.norm.logpdf(first) + stats.norm.logpdf(second))[:, 0] + 2 * np.log(GRID[1] - GRID[0])
    read = np.log(rows["x"].to_numpy()) if "log" in features else rows["x"].to_numpy()
    error = stats.norm(level + slope * rows["year"].to_numpy(), values["tau_classical[x]"] ** -0.5)
    by_reading = np.where((read <= 0.3) & ("limit" in features), error.logcdf(read), error.logpdf(read))
    total += by_reading.sum(axis=1) - read.sum() * ("log" in features)
    entry, end, status = rows["entry"].iloc[0], rows["years"].iloc[0], rows["status"].max()
    edges = np.union1d(np.linspace(entry, end, 60), np.clip(BREAKS, entry, end))
    for number, cause in enumerate(["1, ", "2, "] if "causes" in features else [""], start=1):
        hazards = np.exp(log_hazard(values, features, cause, rows, (edges[1:] + edges[:-1]) / 2, level, slope, z))
        total -= hazards @ np.diff(edges)
        total += (status == number) * log_hazard(values, features, cause, rows, end, level, slope, z)[:, 0]
    return special.logsumexp(total)


def of_subject(values, features, rows):
    read, mean = rows["z"].iloc[0], values.get("alpha[z, Intercept]")
    if mean is None:
        return given_z(values, features, rows, read)
    if "binary gaps" in features:
        points, weights = np.arange(2.0), np.log(special.expit([-mean, mean]))
        points, weights = (points, weights) if np.isnan(read) else (points[points == read], weights[points == read])
    else:
        is_open = np.isnan(read) or "error" in features
        points = np.linspace(-4, 4, 25) if is_open else np.array([read])
        weights = stats.norm.logpdf(points, mean, values["tau_imputation[z]"] ** -0.5) + is_open * np.log(1 / 3)
        weights += stats.norm.logpdf(read, points, 0.5) if "error" in features else 0
    return special.logsumexp(weights + [given_z(values, features, rows, z) for z in points])


@pytest.mark.parametrize(
    "features",
    [*COMBINATIONS[:4], *(pytest.param(x, marks=pytest.mark.thorough) for x in COMBINATIONS[4:])],
    ids=", ".join,
)
def test_the_likelihood_is_a_dense_sum_over_the_effects(features):
    study, model = model_of(features, 8 if "error" in features else 20)
    design = design_of(model).unrolled
    values = some_values(design)
    point = design.from_user_units(np.array([list(values.values())]))
    found = SubjectLikelihood(design, point[0]).value(point, rung=3)[0] + design.log_jacobian
    assert found == pytest.approx(
        sum(of_subject(values, features, rows) for _, rows in study.table.groupby("id")), abs=0.02
    )


@pytest.mark.parametrize("features", [*COMBINATIONS, ("two markers", "product", "gaps")], ids=", ".join)
def test_the_gradient_is_that_of_the_value(features):
    target, rng = Target(design_of(simulate(features, 40).model()).unrolled), np.random.default_rng(0)
    point, steps = target.start() + rng.normal(0, 0.1, target.dimension), 1e-3 * np.eye(target.dimension)
    differences = (target.log_density(point + steps) - target.log_density(point - steps)) / 2e-3
    np.testing.assert_allclose(target.gradient(point[None])[0], differences, rtol=2e-3, atol=5e-3)


def test_partial_correlations_keep_the_density_of_the_plain_ones():
    target = Target(design_of(simulate(["two markers"], 30).model()).unrolled)
    point, steps = np.random.default_rng(1).normal(0, 1, target.dimension), 1e-6 * np.eye(target.dimension)
    plain, log_jacobian = target._partials.plain(point[None])
    jacobian = (target._partials.plain(point + steps)[0] - plain) / 1e-6
    assert log_jacobian[0] == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-4)
    assert abs(log_jacobian[0]) > 0.1
    np.testing.assert_allclose(target._partials.from_plain(plain[0]), point, atol=1e-9)


class LogGammas:
    """Sums of the logarithms of gamma variables."""

    def __init__(self, shape):
        self.layout, self.shape, self.mixing = Layout(12, cost=10**6), shape, np.eye(12) + 0.2 * np.tri(12, k=-1)

    def log_density(self, points, power=1.0):
        return np.sum(self.shape * (points @ self.mixing) - np.exp(points @ self.mixing), axis=1)

    def gradient(self, points):
        return (self.shape - np.exp(points @ self.mixing)) @ self.mixing.T


@pytest.mark.parametrize(("shape", "serves"), [(10, True), (0.3, False)])
def test_a_polynomial_stands_in_for_a_gradient_only_where_it_is_close(shape, serves):
    density, rng = LogGammas(shape), np.random.default_rng(0)
    laplace = find_mode(density, np.zeros(12), np.eye(12))
    chosen, points = with_surrogate(density, laplace, rng)[0], laplace.mode + rng.normal(size=(99, 12)) @ laplace.root.T
    assert (chosen is not density) == serves
    assert np.std((chosen.gradient(points) - density.gradient(points)) @ laplace.root) < 0.07
    assert np.array_equal(chosen.log_density(points), density.log_density(points))
