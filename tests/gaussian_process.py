"""A spatial regression, and its exact posterior from dense matrices on a grid of the hyperparameters."""

import numpy as np
import pandas as pd
from scipy import linalg, spatial, special

import inla_me as me

FORMULA = "y ~ z + matern(east, north)"
NAMES = ["beta[Intercept]", "beta[z]", "range[east, north]", "tau_matern[east, north]", "tau_outcome"]
PRIORS = {"beta": me.Normal(0, 10), "range": me.LogNormal(np.log(3000), 0.7), "tau_matern": me.Gamma(2, 2)}
CORNER = np.array([5e5, 6e6])
DRAWS = 40_000


def matern(first, second, reach):
    scaled = np.sqrt(8) * spatial.distance_matrix(first, second) / reach + 1e-12
    return scaled * special.k1(scaled)


def surveyed(count, family="gaussian", reach=3500, seed=8, towns=0):
    """Places in metres, evenly scattered or around a few towns."""
    rng = np.random.default_rng(seed)
    places, z = rng.uniform(0, [10_000, 7000], (count, 2)) + CORNER, rng.normal(size=count)
    if towns:
        places = rng.normal(places[np.arange(count) % towns], 500)
    field = np.linalg.cholesky(matern(places, places, reach) + 1e-9 * np.eye(count)) @ rng.normal(size=count)
    y = rng.normal(2 + z + field, 0.4) if family == "gaussian" else 1 * (rng.logistic(z + 1.5 * field) > 0)
    return pd.DataFrame({"east": places[:, 0], "north": places[:, 1], "z": z, "y": y})


def mismeasured(seed, family, rows=200, idle=0, spatial_sd=0.0):
    """A model with every default, in which x has a slope of 1, and `idle` further covariates have none."""
    rng = np.random.default_rng(seed)
    places, z = rng.uniform(0, [10_000, 7000], (rows, 2)), rng.normal(size=rows)
    root = np.linalg.cholesky(matern(places, places, 3500) + 1e-9 * np.eye(rows))
    x = rng.normal(0.4 * z + spatial_sd * root @ rng.normal(size=rows))
    (first, second), eta = rng.normal(x, 0.6, (2, rows)), x - 0.5 * z + root @ rng.normal(size=rows)
    others = {f"v{at}": rng.normal(size=rows) for at in range(idle)}
    cuts = [-2.5, -1.4, -0.4, 0.4, 1.4, 2.5] if family == "ordinal" else [0]
    data = pd.DataFrame({"east": places[:, 0], "north": places[:, 1], "z": z, "w1": first, "w2": second, **others})
    data["y"] = np.searchsorted(cuts, rng.logistic(eta))
    covariates = {"x": {"observed": ["w1", "w2"], "errors": "classical"}}
    return me.Model(" + ".join([FORMULA, "x", *others]), data, family=family, covariates=covariates)


def model_of(data, family="gaussian"):
    noise = {"tau_outcome": me.Gamma(2, 0.4)} if family == "gaussian" else {}
    return me.Model(FORMULA, data, family=family, priors=PRIORS | noise)


def _log_prior(reaches, taus):
    """Of their logarithms."""
    return -(np.log(reaches / 3000) ** 2)[:, None] / 0.98 + 2 * np.log(taus) - 2 * taus


def _zoomed(heights_on, axes, size):
    """Axes that hold all of the posterior, and no more."""
    heights = heights_on(*axes)[0]
    for axis, kept in zip(axes, np.nonzero(heights > heights.max() - 9), strict=True):
        step = axis[1] / axis[0]
        yield np.geomspace(axis[kept.min()] / step, axis[kept.max()] * step, size)


def _summary(draws, names):
    draws = pd.DataFrame(draws, columns=names)
    quantiles = dict(zip(["lower", "median", "upper"], draws.quantile([0.025, 0.5, 0.975]).to_numpy(), strict=True))
    return pd.DataFrame({"parameter": draws.columns, "mean": draws.mean(), "sd": draws.std(), **quantiles})


def _within_cells(rng, axes, cells):
    steps = (np.log(axis[1] / axis[0]) * rng.uniform(-0.5, 0.5, DRAWS) for axis in axes)
    return np.column_stack([axis[at] * np.exp(step) for axis, at, step in zip(axes, cells, steps, strict=True)])


def gaussian_truth(data, new=None):
    """The field and the coefficients are integrated out exactly. It also has the predictor at any `new` places."""
    rng, places, y = np.random.default_rng(1), data[["east", "north"]].to_numpy(), data.y.to_numpy()
    columns, new = np.column_stack([np.ones(len(y)), data.z]), data[:0] if new is None else new

    def heights_on(reaches, taus, noises):
        heights, bases = [], []
        for reach in reaches:
            sizes, axes = np.linalg.eigh(matern(places, places, reach))
            weights, x, u = 1 / (sizes / taus[:, None, None] + 1 / noises[:, None]), axes.T @ columns, axes.T @ y
            information = np.tensordot(weights, x[:, :, None] * x[:, None], 1) + np.eye(2) / 100
            score = (weights * u) @ x
            explained = np.sum(score * np.linalg.solve(information, score[..., None])[..., 0], axis=-1)
            heights.append(np.log(weights).sum(-1) - np.linalg.slogdet(information)[1] - weights @ u**2 + explained)
            across = matern(new[["east", "north"]].to_numpy(), places, reach) @ axes
            kriged = np.tensordot(weights, across.T[:, :, None] * np.column_stack([u, x])[:, None], 1)
            bases.append((information, score, kriged, weights @ across.T**2))
        priors = _log_prior(reaches, taus)[:, :, None] + 2 * np.log(noises) - 0.4 * noises
        return np.array(heights) / 2 + priors, bases

    wide = np.geomspace(300, 40_000, 14), np.geomspace(0.02, 10, 90), np.geomspace(0.5, 100, 90)
    axes = [*_zoomed(heights_on, wide, 40)]
    heights, bases = heights_on(*axes)
    cells = np.unravel_index(rng.choice(heights.size, DRAWS, p=special.softmax(heights).ravel()), heights.shape)
    information, score, kriged, explained = (np.array(each)[cells] for each in zip(*bases, strict=True))
    covariance, tau = np.linalg.inv(information), axes[1][cells[1], None]
    beta = (covariance @ score[..., None] + np.linalg.cholesky(covariance) @ rng.normal(size=(DRAWS, 2, 1)))[..., 0]
    mean = (
        beta[:, :1]
        + beta[:, 1:] * new.z.to_numpy()
        + (kriged[..., 0] - np.vecdot(kriged[..., 1:], beta[:, None])) / tau
    )
    predicted = rng.normal(mean, np.sqrt(1 / tau - explained / tau**2))
    return _summary(np.hstack([beta, _within_cells(rng, axes, cells), predicted]), [*NAMES, *new.index])


def binary_truth(data, samples=1500):
    """At each point of the grid, importance sampling corrects Laplace's approximation of the field and coefficients."""
    rng, places, y = np.random.default_rng(1), data[["east", "north"]].to_numpy(), data.y.to_numpy()
    columns, scores = np.column_stack([np.ones(len(y)), data.z]), rng.normal(size=(len(y) + 2, samples // 2))
    scores = np.hstack([scores, -scores])

    def sampled(root):
        """The predictor is `root` times standard normals, of which the first two are the coefficients over 10."""
        mode = np.zeros(root.shape[1])
        for _ in range(30):
            chance = special.expit(root @ mode)
            upper = linalg.cholesky(root.T * (chance * (1 - chance)) @ root + np.eye(len(mode)))
            mode += (step := linalg.cho_solve((upper, False), root.T @ (y - chance) - mode))
            if np.abs(step).max() < 1e-3:
                break
        draws = mode[:, None] + linalg.solve_triangular(upper, scores)
        eta = root @ draws
        logs = y @ eta - np.logaddexp(0, eta).sum(axis=0) + np.sum(scores**2 - draws**2, axis=0) / 2
        return logs - np.log(upper.diagonal()).sum(), 10 * draws[:2].T

    def heights_on(reaches, taus):
        roots = (np.linalg.cholesky(matern(places, places, reach) + 1e-9 * np.eye(len(y))) for reach in reaches)
        found = [sampled(np.hstack([10 * columns, root / tau**0.5])) for root in roots for tau in taus]
        logs, betas = (np.reshape(each, (len(reaches), len(taus), samples, -1)) for each in zip(*found, strict=True))
        logs = logs[..., 0] + _log_prior(reaches, taus)[:, :, None]
        return special.logsumexp(logs, axis=2), logs, betas

    axes = [*_zoomed(heights_on, (np.geomspace(300, 40_000, 8), np.geomspace(0.05, 10, 8)), 24)]
    _, logs, betas = heights_on(*axes)
    assert special.softmax(logs).max() < 0.01, "The weights are too uneven, as where the field may be very large."
    chosen = np.unravel_index(rng.choice(logs.size, DRAWS, p=special.softmax(logs).ravel()), logs.shape)
    return _summary(np.hstack([betas[chosen], _within_cells(rng, axes, chosen[:2])]), NAMES[:4])
