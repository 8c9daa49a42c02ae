"""Coverage in the surveys of calibration_outcomes.py, with the true values sampled although they could be integrated.

Usage: python benchmarks/sampled_surveys.py [DATA_SETS [FAMILY ...]]. It fails unless each covers 92% to 98%.
"""

import sys
from unittest import mock

import numpy as np
from joblib import Parallel, delayed
from scipy import stats

import calibration_outcomes
from inla_me.engines.builtin import survey


def both_ways(family, number):
    integrated = calibration_outcomes.one_data_set(f"survey_{family}", number)
    with mock.patch.object(survey, "cheapest", lambda design, by_integrals, by_chains: by_chains()):
        return *calibration_outcomes.one_data_set(f"survey_{family}", number), integrated[0]


def main(data_sets=400, *families):
    print("| Family | Coverage | Standard error | By integrals | Bias of x's slope | Not converged |\n|" + "---|" * 6)
    outside = []
    for family in families or ("gaussian", "binomial"):
        runs = Parallel(-1)(delayed(both_ways)(family, number) for number in range(int(data_sets)))
        covered, errors, failed, integrated = np.array(runs).T
        coverage = f"{covered.mean():.1%} | {stats.sem(covered):.1%} | {integrated.mean():.1%}"
        print(f"| {family} | {coverage} | {errors.mean():+.3f} | {failed.sum():.0f} |", flush=True)
        outside += [family] * (not 0.92 <= covered.mean() <= 0.98)
    return f"Outside the limits: {', '.join(outside)}" if outside else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
