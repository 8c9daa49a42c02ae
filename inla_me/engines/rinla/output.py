"""What the worker sends back from one run of R-INLA, as marginals and joint draws."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import interpolate, special

from inla_me.arrays import Floats
from inla_me.engines.rinla.failure import RinlaError

_GRID = 1001


@dataclass(frozen=True)
class GriddedMarginal:
    """One marginal on a fine grid of R-INLA's internal scale, with the same grid on its user's scale."""

    grid: Floats
    user_grid: Floats
    mass: Floats

    @classmethod
    def of(cls, label: str, x: Floats, user_x: Floats, density: Floats) -> "GriddedMarginal":
        kept = np.isfinite(x + user_x + density) & (density > 0) & (np.diff(x, prepend=-np.inf) > 0)
        if kept.sum() < 5:
            raise RinlaError(f"R-INLA returned no usable posterior for its term {label!r}. Give firmer priors.")
        x, grid = x[kept], np.linspace(x[kept][0], x[kept][-1], _GRID)
        log_density = interpolate.Akima1DInterpolator(x, np.log(density[kept]))(grid)
        return cls(grid, interpolate.PchipInterpolator(x, user_x[kept])(grid), special.softmax(log_density))

    def at_scores(self, scores: Floats, values: Floats) -> Floats:
        """The quantiles at these normal scores, of a quantity that has these `values` on the grid."""
        return np.interp(special.ndtr(scores), np.cumsum(self.mass) - self.mass / 2, values)


def _standardised(draws: Floats) -> Floats:
    return (draws - draws.mean(axis=0)) / np.maximum(draws.std(axis=0), 1e-300)


def _normal(rng: np.random.Generator, covariance: Floats, count: int) -> Floats:
    sizes, directions = np.linalg.eigh((covariance + covariance.T) / 2)
    return rng.standard_normal((count, len(sizes))) * np.sqrt(np.abs(sizes)) @ directions.T


class Output:
    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = values
        self.hyper_labels: list[str] = list(values["hyper_names"])
        self.labels: list[str] = [*values["fixed_names"], *self.hyper_labels]
        self.user_labels: list[str] = [*values["fixed_names"], *values["hyper_user_names"]]
        cuts = np.cumsum(values["marginal_lengths"]).astype(int)[:-1]
        parts = [
            np.split(np.asarray(values[f"marginal_{part}"], dtype=float), cuts) for part in ("x", "user_x", "density")
        ]
        self.densities = [GriddedMarginal.of(*each) for each in zip(self.labels, *parts, strict=True)]
        self.point_weights = np.asarray(values["point_weights"]) / np.sum(values["point_weights"])
        self.field_draw_count = int(values["field_draws"][0])
        self.log_marginal_likelihood = float(values["log_marginal_likelihood"][0])
        self.step = float(values["hessian_step"][0])
        self.versions = {name: values[f"{name.lower()}_version"][0] for name in ("R", "INLA", "rpy2")}

    def _matrix(self, name: str, rows: int) -> Floats:
        values = np.asarray(self._values[name], dtype=float)
        return values.reshape((rows, len(values) // max(rows, 1)), order="F")

    # Joint draws: the hyperparameters follow R-INLA's normal approximation, and move the latent field's mean
    # as they do over its integration points. The caller then gives each the marginal that R-INLA reports.

    def draw_hypers(self, rng: np.random.Generator, count: int) -> Floats:
        return _normal(rng, self._matrix("hyper_covariance", len(self.hyper_labels)), count)

    def _moved(self, part: str, hypers: Floats) -> Floats:
        weights = self.point_weights
        points = [self._matrix(f"point_{name}", len(weights)) for name in ("theta", part)]
        theta, means = (np.sqrt(weights)[:, None] * (each - weights @ each) for each in points)
        return hypers @ np.linalg.lstsq(theta, means, rcond=None)[0]

    def scores(self, rng: np.random.Generator, hypers: Floats) -> Floats:
        """Standardised draws, in the order of `labels`. They are joint with `field` if there are as many."""
        if len(hypers) == self.field_draw_count:
            noise = self._matrix("noise_fixed", len(hypers))
        else:
            noise = _normal(rng, self._matrix("fixed_covariance", len(self._values["fixed_names"])), len(hypers))
        return _standardised(np.hstack([self._moved("fixed", hypers) + noise, hypers]))

    def field(self, name: str, hypers: Floats) -> Floats:
        scores = _standardised(self._moved(name, hypers) + self._matrix(f"noise_{name}", len(hypers)))
        mean, sd = self._matrix(f"summary_{name}", scores.shape[1]).T
        return mean + sd * scores

    def doubts(self, names: Sequence[str]) -> list[str]:
        """`names` are those of the design's parameters."""
        return [re.sub(r"\{(\d+)\}", lambda found: names[int(found[1]) - 1], text) for text in self._values["doubts"]]

    def troubles(self, log: str) -> list[str]:
        troubles = [text.strip().rstrip(".") for text in self._values["warnings"] if text.strip()]
        if self._values["mode_status"][0] > 0 and not troubles:
            troubles.append("its mode or its Hessian is not reliable")
        if not self._values["is_curvature_confirmed"][0]:
            troubles.append("the curvature at its mode changes with the step that measures it")
        if not self._values["is_settled"][0]:
            troubles.append("the approximation of limits, ordered categories or random slopes did not settle")
        if "inla.core.safe" in log:
            troubles.append("its first run failed or had a bad Hessian, so it ran again with other settings")
        return list(dict.fromkeys(troubles))
