"""The self-contained report of one fit."""

import base64

import pandas as pd

from inla_me.analyses.predictive_check import predictive_check
from inla_me.output.html import render
from inla_me.plots import checks, estimates
from inla_me.plots.style import as_bytes
from inla_me.results.result import Result
from inla_me.results.summary import shown_marginals, tabulate


def report_html(result: Result, true_values: pd.DataFrame) -> str:
    family = result.design.outcome.family
    plots = {"Coefficients": estimates.forest(tabulate(result.posterior.marginals), None, 0.95, ratios=False)}
    if len(true_values):
        plots["Readings against true values"] = checks.true_values(true_values, 0.95)
    plots["Priors against posteriors"] = checks.priors(result, None)
    if family.kernel:
        plots["Posterior predictive check"] = checks.predictive(predictive_check(result, result.seed))
    figures = {title: base64.b64encode(as_bytes(plot, "svg")).decode() for title, plot in plots.items()}
    other = tabulate(shown_marginals(result, sds=True, ratios=family.ratio is not None))
    other = other[~other["parameter"].isin(result.posterior.marginals)]
    return render("report", result, figures=figures, other_scales=other)
