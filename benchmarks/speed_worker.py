"""Times fits on whichever version of the package is on the path. speed.py sends it one on each line of its input."""

import json
import sys
import time
import warnings

import pandas as pd

import inla_me as me
from inla_me.engines.builtin import engine

warnings.simplefilter("ignore", me.InlaMeWarning)
for line in sys.stdin:
    keys, table, seed = json.loads(line)
    keys["data"] = pd.read_csv(table)
    started = time.perf_counter()
    model = me.Model(**keys)
    model.fit("builtin", seed=seed).summary()
    fitted = time.perf_counter()
    engine.fit(model._problem.design, seed)
    print(json.dumps([time.perf_counter() - fitted, fitted - started]), flush=True)
