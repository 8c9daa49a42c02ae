"""Computes the posterior of each example in docs/features.md with JAGS, into tests/data/jags.

Usage: python benchmarks/jags_features.py [NAME ...]. It needs the R package rjags.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from jags_runner import read_models, run_jags

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))

from support import FEATURES, design_of, feature_model

EFFECTIVE_DRAWS = 4000


def eigenbasis(name: str, differences: np.ndarray) -> dict[str, np.ndarray]:
    """Of the structure matrix, scaled so that the geometric mean of the marginal variances is 1."""
    values, vectors = np.linalg.eigh(differences.T @ differences)
    values, vectors = values[values > 1e-9], vectors[:, values > 1e-9]
    typical_variance = np.exp(np.mean(np.log(vectors**2 @ (1 / values))))
    return {f"{name}_values": values * typical_variance, f"{name}_vectors": vectors}


def main(names: list[str]) -> None:
    frame, pairs = pd.read_csv(FEATURES / "study.csv"), pd.read_csv(FEATURES / "regions.csv") - 1
    extra = {"zero": np.zeros(len(frame)), "lacks_stated": frame["stated"].isna()}
    extra |= eigenbasis("rw1", np.diff(np.eye(15), 1, axis=0)) | eigenbasis("rw2", np.diff(np.eye(15), 2, axis=0))
    extra |= eigenbasis("map", np.eye(25)[pairs["area"]] - np.eye(25)[pairs["neighbour"]])
    models = read_models("features")
    for name in names or models:
        table = run_jags(models[name], design_of(feature_model(name)), frame, EFFECTIVE_DRAWS, extra)
        table.drop(columns="seconds").to_csv(ROOT / "tests/data/jags" / f"{name}.csv", index=False, float_format="%.6g")
        print(f"{name}: effective sample size {table['ess'].min()} in {table['seconds'].iloc[0]:.0f} s", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
