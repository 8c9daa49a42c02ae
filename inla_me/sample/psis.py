"""Pareto-smoothed importance weights (Vehtari, Simpson, Gelman, Yao and Gabry, 2024)."""

import numpy as np
from scipy import special

from inla_me.arrays import Floats


def effective_size(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def smooth(log_weights: Floats) -> tuple[Floats, float]:
    """Weights that sum to 1, and the shape k of their tail. Above 0.7 they cannot be trusted."""
    if not np.isfinite(log_weights.max()):
        return np.full(len(log_weights), 1 / len(log_weights)), np.inf
    weights = np.exp(log_weights - log_weights.max())
    length = int(np.ceil(min(len(weights) / 5, 3 * np.sqrt(len(weights)))))
    largest = np.argpartition(weights, -length - 1)[-length - 1 :]
    largest = largest[np.argsort(weights[largest])]
    threshold, tail = weights[largest[0]], largest[1:]
    shape, scale = _fit_generalised_pareto(weights[tail] - threshold)
    if np.isfinite(shape):
        survival = 1 - (np.arange(length) + 0.5) / length
        weights[tail] = np.minimum(threshold + scale * special.boxcox(1 / survival, shape), 1.0)
    return weights / weights.sum(), shape


def _fit_generalised_pareto(excess: Floats) -> tuple[float, float]:
    """Zhang and Stephens's estimate from sorted values, with the shape drawn slightly towards 0.5."""
    count = len(excess)
    quartile = excess[int(count / 4 + 0.5) - 1]
    if not quartile > 1e-250:
        return (-np.inf if excess[-1] < 1e-12 else np.inf), 0.0
    points = 30 + int(np.sqrt(count))
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-np.outer(rates, excess)).mean(axis=1)
    heights = count * (np.log(-rates / shapes) - shapes)
    rate = (shares := np.exp(heights - heights.max())) @ rates / shares.sum()
    shape = float(np.log1p(-rate * excess).mean())
    return (count * shape + 5) / (count + 10), -shape / rate
