"""What R-INLA fits only after a rewriting, from friendly to harsh: is each fit right, or does it warn unaided?

python benchmarks/rinla_lowerings.py [SEED [LOWERING ...]]
There is no cross-check here, as in an exported script. The truth is the built-in engine's posterior.
"""

import sys
from pathlib import Path

import pandas as pd

import inla_me as me
from inla_me.engines.select import run_engine
from inla_me.results.summary import tabulate

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from accuracy import errors
from lowerings import LOWERINGS, Case, cases, model_of
from support import design_of

TRUE_DRAWS = 3000


def measure(case: Case) -> dict[str, object]:
    design = design_of(model_of(case))
    truth = run_engine(design, "builtin", 2, TRUE_DRAWS, None)
    row = {"lowering": case.lowering, "case": str(case), "truth_warned": bool(truth.warnings)}
    try:
        found = run_engine(design, "rinla", 1, TRUE_DRAWS, None)
    except me.FitError:
        return row | {"failed": True, "warned": True}
    worst = errors(tabulate(found.marginals), tabulate(truth.marginals)).max().round(4).to_dict()
    return row | worst | {"failed": False, "warned": bool(found.warnings), "said": [w[:50] for w in found.warnings]}


def main(seed: str = "1", *lowerings: str) -> int:
    rows = []
    for case in cases(lowerings or LOWERINGS, int(seed)):
        rows.append(measure(case))
        print(rows[-1], flush=True)
    table = pd.DataFrame(rows)
    table["off"] = (table["location"] > 0.3) | (table["spread"] > 0.25)
    table["silent"] = table["off"] & ~table["warned"]
    print(
        table.groupby("lowering", sort=False)[["off", "warned", "silent", "failed", "truth_warned"]].sum().to_string()
    )
    print(table.loc[~table["warned"], ["location", "spread"]].describe().loc[["50%", "max"]])
    print(f"{len(table)} fits: {table.off.sum()} off, {table.warned.sum()} warned, {table.silent.sum()} off in silence")
    return int(table["silent"].any())


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
