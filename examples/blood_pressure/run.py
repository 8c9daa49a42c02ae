"""The paper's second analysis: survival against blood pressure. Then the same on everyone, with smoking imputed."""

import argparse
from pathlib import Path

import pandas as pd
import yaml

import inla_me as me

URL = (
    "https://raw.githubusercontent.com/emmaSkarstein/inlamemi/"
    "018be39fbfacbbc991755961b6853c043e1c0e01/data-raw/nhanes_survival.csv"
)
SHA256 = "3b8db3381e6cdb15b3750cfd8b31157ea13d6be9ef4a245ffbd42c88a6340c2d"
MODEL = Path(__file__).with_name("model.yaml")


def download(url: str = URL, sha256: str = SHA256, cache: Path | None = None) -> Path:
    """Once; a copy that fails the checksum is never kept."""
    try:
        import pooch
    except ImportError:
        raise SystemExit('The download needs an extra: pip install ".[examples]". Or give --data.') from None
    return Path(pooch.retrieve(url, f"sha256:{sha256}", path=cache or pooch.os_cache("inla-me")))


def with_smoking_imputed(everyone: pd.DataFrame) -> me.Model:
    keys = yaml.safe_load(MODEL.read_text())
    keys["covariates"]["smoke"] = {"imputation": "sex + age + diabetes"}
    return me.Model(data=everyone, **keys)


def main(out: Path, engine: str, data: Path | None) -> me.Comparison:
    everyone = pd.read_csv(data or download())
    paper = me.Model.from_yaml(MODEL, data=everyone.dropna(subset="smoke")).compare(engine)
    # Only the built-in engine imputes a binary covariate.
    fits = paper.fits | {"joint, smoking imputed": with_smoking_imputed(everyone).fit("builtin")}
    extended = me.Comparison(fits, reference="joint")
    out.mkdir(parents=True, exist_ok=True)
    extended.summary().to_csv(out / "comparison.csv", index=False)
    # The paper shows the coefficients, where by default a plot shows hazard ratios.
    slopes = [name for name in paper.summary()["parameter"].unique() if name.startswith("beta[")][1:]
    paper.plot(slopes).save(out / "forest.png", dpi=150, verbose=False)
    extended.plot(slopes).save(out / "forest_everyone.png", dpi=150, verbose=False)
    return extended


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/blood_pressure"))
    parser.add_argument("--engine", default="auto")
    parser.add_argument("--data", type=Path, help="a local copy of nhanes_survival.csv; by default it is downloaded")
    print(main(**vars(parser.parse_args())))
