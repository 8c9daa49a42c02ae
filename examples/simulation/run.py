"""The paper's third analysis: a covariate with classical error, Berkson error and missing values, simulated."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import inla_me as me

ROWS = 1000
TRUTH = {"beta[Intercept]": 1, "beta[x]": 2, "beta[z]": 2}
WIDE, NEAR_ONE = me.Normal(0, 31.62), me.Gamma(10, 9)


def generate(rng: np.random.Generator) -> pd.DataFrame:
    z, unexplained, berkson, classical, noise = rng.standard_normal((5, ROWS))
    r = 1 + 2 * z + unexplained
    x, is_missing = r + berkson, rng.random(ROWS) < special.expit(-1.5 + 0.5 * z)
    return pd.DataFrame(
        {"y": 1 + 2 * x + 2 * z + noise, "z": z, "x": x, "w": np.where(is_missing, np.nan, r + classical)}
    )


def best_case(data: pd.DataFrame) -> me.Model:
    return me.Model("y ~ x + z", data, priors={"beta": WIDE, "tau_outcome": NEAR_ONE})


def naive(data: pd.DataFrame) -> me.Model:
    return best_case(data.assign(x=data["w"]).dropna())


def joint(data: pd.DataFrame) -> me.Model:
    precisions = dict.fromkeys(["tau_outcome", "tau_classical", "tau_berkson", "tau_imputation"], NEAR_ONE)
    covariates = {"x": me.Covariate(observed="w", errors=["classical", "berkson"])}
    return me.Model("y ~ x + z", data, covariates=covariates, priors={"beta": WIDE, "alpha": WIDE, **precisions})


MODELS = {"naive": naive, "joint": joint, "best case": best_case}


def main(out: Path, engine: str, runs: int) -> me.Simulation:
    study = me.simulate(generate, MODELS, TRUTH, runs=runs, engine=engine)
    out.mkdir(parents=True, exist_ok=True)
    study.summary().to_csv(out / "summary.csv", index=False)
    study.plot().save(out / "forest.png", dpi=150, verbose=False)
    return study


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/simulation"))
    parser.add_argument("--engine", default="builtin")
    parser.add_argument("--runs", type=int, default=100)
    print(main(**vars(parser.parse_args())))
