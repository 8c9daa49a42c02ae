"""A density's integral from draws of it, by bridge sampling (Meng and Wong, 1996)."""

import numpy as np
from scipy import linalg, special

from inla_me.arrays import Floats
from inla_me.sample.density import Density


def bridge_evidence(density: Density, points: Floats, heights: Floats, rng: np.random.Generator) -> float:
    """Its log, by Meng and Wong's bridge between the later draws and a normal fitted to the earlier ones."""
    half = len(points) // 2
    mean = points[:half].mean(axis=0)
    root = np.transpose(np.linalg.qr(points[:half] - mean, mode="r")) / np.sqrt(half)
    z = rng.standard_normal((half, len(mean)))
    constant = np.log(np.abs(np.diag(root))).sum() + len(mean) * np.log(2 * np.pi) / 2
    from_normal = density.log_density(mean + z @ root.T) + np.sum(z**2, axis=1) / 2 + constant
    whitened = linalg.solve_triangular(root, (points[-half:] - mean).T, lower=True)
    from_posterior = heights[-half:] + np.sum(whitened**2, axis=0) / 2 + constant
    evidence = float(np.median(from_posterior))
    for _ in range(100):
        evidence += np.log(special.expit(from_normal - evidence).sum() / special.expit(evidence - from_posterior).sum())
    return float(evidence)
