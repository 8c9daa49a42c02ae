"""On complete, exact data: estimates within 0.25 SE and SEs within 15% of R's, on its packages' own data."""

import pandas as pd
import pytest

import inla_me as me
from support import fit_quietly

pytestmark = [pytest.mark.r, pytest.mark.thorough]

SCRIPT = """
suppressMessages({library(MASS); library(survival); library(survey)})
data(api); data(nhanes)
keep <- function(name, data, fit) {
  write.csv(data, paste0(name, ".csv"), row.names = FALSE)
  estimate <- c(fit$coefficients, fit$zeta)
  se <- sqrt(diag(vcov(fit)))[seq_along(estimate)]
  write.csv(data.frame(estimate, se), paste0(name, ".fit.csv"))
}
homes <- housing[rep(seq_len(nrow(housing)), housing$Freq), ]
keep("polr", homes, polr(Sat ~ Infl + Type + Cont, homes, Hess = TRUE))
for (dist in c("lognormal", "loglogistic")) {
  keep(dist, lung, survreg(Surv(time, status) ~ age + sex, lung, dist = dist))
}
strat <- svydesign(~1, strata = ~stype, weights = ~pw, data = apistrat)
keep("stratified", apistrat, svyglm(api00 ~ ell + meals + mobility, strat))
keep("counts", apistrat, svyglm(enroll ~ ell + meals, strat, family = quasipoisson()))
keep("graded", transform(apistrat, grade = findInterval(meals, c(20, 50, 80))),
     svyolr(factor(findInterval(meals, c(20, 50, 80))) ~ avg.ed + mobility, strat))
keep("clustered", apiclus2, svyglm(api00 ~ ell + meals + mobility, svydesign(~dnum, weights = ~pw, data = apiclus2)))
seen <- subset(nhanes, !is.na(HI_CHOL))
design <- svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = seen)
keep("nhanes", seen, svyglm(HI_CHOL ~ factor(race) + RIAGENDR, design, family = quasibinomial()))
keep("domain", transform(seen, WTMEC2YR = WTMEC2YR * (race == 3)),
     svyglm(HI_CHOL ~ RIAGENDR, subset(design, race == 3), family = quasibinomial()))
cohort <- transform(subset(nwtco, in.subcohort | rel == 1), weight = ifelse(rel == 1, 1, 6))
design <- svydesign(~1, strata = ~rel, weights = ~weight, data = cohort)
keep("cox", cohort, svycoxph(Surv(edrel, rel) ~ histol + stage + age, design))
trial <- subset(pbc, !is.na(trt))
trial$weight <- 1 / fitted(glm(!is.na(trt) ~ age * edema, binomial, pbc))[!is.na(pbc$trt)]
design <- svydesign(~1, strata = ~edema, weights = ~weight, data = trial)
keep("pbc", trial, svycoxph(Surv(time, status > 0) ~ log(bili) + protime + albumin, design))
"""
BY_SCHOOL_TYPE = {"weights": "pw", "strata": "stype"}
NHANES = {"weights": "WTMEC2YR", "strata": "SDMVSTRA", "cluster": "SDMVPSU"}
MODELS = {
    "polr": (
        "Sat ~ factor(Infl, levels = c('Low', 'Medium', 'High'))"
        " + factor(Type, levels = c('Tower', 'Apartment', 'Atrium', 'Terrace')) + C(Cont, 'Low')",
        "ordinal",
        None,
    ),
    "lognormal": ("Surv(time, status) ~ age + sex", "lognormal", None),
    "loglogistic": ("Surv(time, status) ~ age + sex", "loglogistic", None),
    "stratified": ("api00 ~ ell + meals + mobility", "gaussian", BY_SCHOOL_TYPE),
    "counts": ("enroll ~ ell + meals", "poisson", BY_SCHOOL_TYPE),
    "graded": ("grade ~ avg.ed + mobility", "ordinal", BY_SCHOOL_TYPE),
    "clustered": ("api00 ~ ell + meals + mobility", "gaussian", {"weights": "pw", "cluster": "dnum"}),
    "nhanes": ("HI_CHOL ~ factor(race) + RIAGENDR", "binomial", NHANES),
    "domain": ("HI_CHOL ~ RIAGENDR", "binomial", NHANES),
    "cox": ("Surv(edrel, rel) ~ histol + stage + age", "cox", {"weights": "weight", "strata": "rel"}),
    "pbc": ("Surv(time, status > 0) ~ log(bili) + protime + albumin", "cox", {"weights": "weight", "strata": "edema"}),
}


@pytest.fixture(scope="module")
def folder(run_in_r):
    return run_in_r(SCRIPT, "MASS", "survey")


@pytest.mark.parametrize("name", MODELS)
def test_estimates_and_errors_are_those_of_r(name, folder):
    (formula, family, survey), theirs = MODELS[name], pd.read_csv(folder / f"{name}.fit.csv")
    summary = fit_quietly(me.Model(formula, folder / f"{name}.csv", family=family, survey=survey), seed=1).summary()
    ours = summary.iloc[int(family == "cox") :].head(len(theirs)).reset_index()
    gaps, ratios = (ours["mean"] - theirs["estimate"]).abs() / theirs["se"], ours["sd"] / theirs["se"]
    print(f"{name}: {gaps.max():.2f} SE apart; SD over SE from {ratios.min():.2f} to {ratios.max():.2f}")
    assert gaps.max() < 0.25 and ratios.between(0.85, 1.15).all(), f"\n{ours}\n{theirs}"
