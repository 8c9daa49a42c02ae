"""How far a summary lies from the truth. As a program, with SUMMARY.csv TRUTH.csv, it applies R-INLA's limits."""

import sys

import numpy as np
import pandas as pd


def errors(summary, truth):
    """By parameter: the location error in true SDs, and the relative error of the interval's width."""
    true = truth.set_index("parameter")
    got = summary.set_index("parameter").loc[true.index]
    location = np.maximum((got["mean"] - true["mean"]).abs(), (got["median"] - true["median"]).abs()) / true["sd"]
    spread = ((got["upper"] - got["lower"]) / (true["upper"] - true["lower"]) - 1).abs()
    return pd.DataFrame({"location": location, "spread": spread})


def assert_close(summary, truth, location, spread):
    assert set(summary["parameter"]) == set(truth["parameter"])
    found = errors(summary, truth)
    assert (found["location"] <= location).all() and (found["spread"] <= spread).all(), f"\n{found}"


if __name__ == "__main__":
    assert_close(*map(pd.read_csv, sys.argv[1:]), location=0.3, spread=0.25)
