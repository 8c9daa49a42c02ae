"""The paper's first analysis: cholesterol against BMI, 9 of whose 25 values are missing."""

import argparse
from pathlib import Path

import pandas as pd

import inla_me as me

HERE = Path(__file__).parent


def main(out: Path, engine: str) -> me.Comparison:
    data = pd.read_csv(HERE / "nhanes2.csv")
    priors = {"beta": me.Normal(0, 1000), "tau_outcome": me.Gamma(2, 846.8)}
    # A missing BMI has a fixed normal prior, at the observed mean with four times the observed variance.
    fixed_imputation = {
        "alpha[bmi, Intercept]": me.Fixed(value=data["bmi"].mean()),
        "tau_imputation[bmi]": me.Fixed(sd=2 * data["bmi"].std()),
    }
    simple = {"bmi": me.Covariate(imputation="1")}
    models = {
        "complete cases": me.Model("chl ~ bmi + age", data.dropna(subset="bmi"), priors=priors),
        "simple imputation": me.Model("chl ~ bmi + age", data, covariates=simple, priors=priors | fixed_imputation),
        "joint": me.Model.from_yaml(HERE / "model.yaml"),
    }
    comparison = me.Comparison({name: model.fit(engine) for name, model in models.items()})
    out.mkdir(parents=True, exist_ok=True)
    comparison.summary().to_csv(out / "comparison.csv", index=False)
    coefficients = ["beta[Intercept]", "beta[bmi]", "beta[age[T.40-59]]", "beta[age[T.60-99]]"]
    comparison.plot(coefficients).save(out / "forest.png", dpi=150, verbose=False)
    return comparison


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/cholesterol"))
    parser.add_argument("--engine", default="auto")
    print(main(**vars(parser.parse_args())))
