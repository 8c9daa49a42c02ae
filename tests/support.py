"""Cases, data and comparisons that tests and benchmarks share."""

import re
import tempfile
import warnings
from pathlib import Path

import pandas as pd
import yaml

import inla_me as me

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
FEATURES = ROOT / "examples" / "features"
# Tables that may not be redistributed are read from here, if it exists.
SHARED_DATA = ROOT.parent / "shared" / "data"
# These use features that the paper's recipe lacks.
NEWER_CASES = [
    *("many_incomplete", "crossed_binary", "random_slopes", "quadratic", "product", "threshold", "multiplicative"),
    *("detection_limit", "correlated_errors", "both_axes", "ordinal", "marker", "marker_slope", "episodic"),
]
CASES = sorted(path.name for path in (DATA / "reference").iterdir() if path.name not in NEWER_CASES)


def reference_keys(case):
    return yaml.safe_load((DATA / "reference" / case / "model.yaml").read_text())


def reference_table(case):
    """The path of a case's table, or None where it is not at hand."""
    own = DATA / "reference" / case / reference_keys(case)["data"]
    return next((path for path in (own, SHARED_DATA / own.name) if path.exists()), None)


def reference_model(case):
    return me.Model.from_yaml(DATA / "reference" / case / "model.yaml", data=reference_table(case))


def reference_truth(case):
    return pd.read_csv(DATA / "reference" / case / "truth.csv")


def documented_models(*tables):
    """The manual's model files that read one of these tables, each named after the heading above it."""
    found = {}
    for page in sorted(ROOT.glob("docs/*.md")):
        for section in re.split(r"^##+ ", page.read_text(encoding="utf-8"), flags=re.M)[1:]:
            example = re.search(r"```yaml\n(data: (\S+)\n.*?)```", section, re.S)
            if example and example[2] in tables:
                found[section.partition("\n")[0].lower().replace(" ", "-")] = example[1]
    return found


def feature_examples():
    return documented_models("study.csv", "exposures.csv")


def feature_model(name):
    with tempfile.TemporaryDirectory() as folder:
        for table in FEATURES.glob("*.csv"):
            Path(folder, table.name).symlink_to(table)
        Path(folder, "model.yaml").write_text(feature_examples()[name])
        return me.Model.from_yaml(Path(folder, "model.yaml"))


def fit_quietly(model, engine="builtin", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", me.InlaMeWarning)
        return model.fit(engine, **options)


def replicated(data, formula="y ~ x + z", covariate=None, **keys):
    """A model in which x is read as w1 and w2."""
    x = {"observed": ["w1", "w2"], "errors": "classical", **(covariate or {})}
    return me.Model(formula, data, covariates={"x": x}, **keys)


def design_of(model):
    return model._problem.design


def row(summary, parameter):
    return summary.set_index("parameter").loc[parameter]
