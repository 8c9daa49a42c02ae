"""How often the checks of assumptions warn, on clean and on breached data, and what they cost.

Usage: python benchmarks/checks.py [RUNS [WORD]], where WORD picks studies by name. A slow one gets fewer runs.
"""

import sys
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import numpy as np

from breaches import BREACHED, CLEAN, MENDED
from inla_me.checks import breaches, second_opinion
from inla_me.checks.completed import complete
from support import fit_quietly

SECONDS_FOR_A_STUDY = 10


def measure(name, make, most, wanted=None):
    """A row of the table: how many fits fail the wanted check, or any."""
    failed, hits, fitting, checking = Counter(), 0, [], []
    while len(fitting) < most and sum(fitting[1:]) < SECONDS_FOR_A_STUDY:
        start, run = time.process_time(), len(fitting)
        fit = fit_quietly(make(np.random.default_rng(run)), seed=run)
        fitted = time.process_time()
        names = set(fit.checks().query("breached")["check"])
        fitting.append(fitted - start)
        failed.update(names)
        hits += wanted in names if wanted else bool(names)
        if run < 5:
            afresh, start = replace(fit._result, _remembered={}), time.process_time()
            if afresh.design.true_values:
                list(second_opinion.check(complete(afresh)))
            between = time.process_time()
            breaches(afresh)
            checking.append((between - start, time.process_time() - between))
    listed = ", ".join(f"{check} {count}" for check, count in failed.most_common())
    seconds = " | ".join(f"{each:.2f} s" for each in (np.median(fitting), *np.median(checking, axis=0)))
    print(f"| {name} | {hits} of {len(fitting)} | {listed} | {seconds} |", flush=True)


if __name__ == "__main__":
    count, word = int(sys.argv[1]) if sys.argv[1:] else 100, "".join(sys.argv[2:])
    print("| Study | Warned | Failed checks | Whole fit | Second opinion | Other checks |\n|---|---|---|---|---|---|")
    for title, maker in (CLEAN | MENDED).items():
        if word in title:
            measure(title, maker, count)
    for title, (check, _, maker) in BREACHED.items():
        if word in title:
            measure(title, maker, count // 5, check)
