"""Standardised outcomes and joint tests on complete data, against R on its packages' own data."""

import numpy as np
import pandas as pd
import pytest

import inla_me as me
from support import fit_quietly

pytestmark = [pytest.mark.r, pytest.mark.thorough]

# Standard errors are by the delta method, for these rows.
SCRIPT = """
suppressMessages({library(MASS); library(survival); library(survey); library(lme4)})
keep <- function(name, data, estimate, se) {
  write.csv(data, paste0(name, ".csv"), row.names = FALSE)
  write.csv(data.frame(estimate = c(estimate), se = c(se)), paste0(name, ".fit.csv"))
}
delta <- function(name, data, f, at, covariance) {
  slopes <- sapply(seq_along(at), function(k) {
    step <- replace(0 * at, k, 1e-4 * sqrt(covariance[k, k]))
    (f(at + step) - f(at - step)) / (2 * step[k])
  })
  keep(name, data, f(at), sqrt(rowSums(slopes %*% as.matrix(covariance) * slopes)))
}
compared <- function(a, b) c(a, b, b - a, b / a)
rows <- function(fit, data, ...) model.matrix(delete.response(terms(fit)), modifyList(data, list(...)))

fit <- glm(low ~ smoke * age + lwt + factor(race), binomial, birthwt)
risk <- function(b, s) mean(plogis(rows(fit, birthwt, smoke = s) %*% b))
delta("logistic", birthwt, function(b) compared(risk(b, 0), risk(b, 1)), coef(fit), vcov(fit))

fit <- glm(Claims ~ Group + Age + offset(log(Holders)), poisson,
           cars <- transform(Insurance, Group = as.numeric(Group), Age = as.numeric(Age)))
count <- function(b, g) mean(cars$Holders * exp(rows(fit, cars, Group = g) %*% b))
delta("poisson", cars, function(b) compared(count(b, 1), count(b, 4)), coef(fit), vcov(fit))

homes <- transform(housing[rep(seq_len(nrow(housing)), housing$Freq), ], Cont = 1 * (Cont == "High"))
fit <- polr(Sat ~ Cont + Type, homes, Hess = TRUE)
chances <- function(b, k) {
  eta <- rows(fit, homes, Cont = k)[, -1] %*% b[1:4]
  diff(c(0, mean(plogis(b[5] - eta)), mean(plogis(b[6] - eta)), 1))
}
delta("ordinal", homes, function(b) compared(chances(b, 0), chances(b, 1)), c(coef(fit), fit$zeta), vcov(fit))

data(nhanes)
seen <- subset(nhanes, !is.na(HI_CHOL) & race == 3)
design <- svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = nhanes)
fit <- svyglm(HI_CHOL ~ RIAGENDR + agecat, subset(design, !is.na(HI_CHOL) & race == 3), family = quasibinomial())
risk <- function(b, s) weighted.mean(plogis(rows(fit, seen, RIAGENDR = s) %*% b), seen$WTMEC2YR)
domain <- transform(subset(nhanes, !is.na(HI_CHOL)), WTMEC2YR = WTMEC2YR * (race == 3), agecat = as.numeric(agecat))
delta("survey", domain, function(b) compared(risk(b, 1), risk(b, 2)), coef(fit), vcov(fit))

fit <- survreg(Surv(time, status) ~ sex + age, lung)
alive <- function(b, s) sapply(c(180, 365), function(t) {
  mean(1 - psurvreg(t, rows(fit, lung, sex = s) %*% b[1:3], exp(b[4])))
})
delta("weibull", lung, function(b) head(compared(alive(b, 1), alive(b, 2)), 6), c(coef(fit), log(fit$scale)), vcov(fit))

# Breslow's baseline has no parameters to differentiate by, so these take the bootstrap.
resampled <- function(name, data, f) {
  set.seed(1)
  keep(name, data, f(data), apply(replicate(200, f(data[sample(nrow(data), replace = TRUE), ])), 1, sd))
}
curves <- function(data) {
  fit <- coxph(Surv(rfstime, status) ~ hormon + size + nodes, data, model = TRUE)
  base <- survfit(fit, data.frame(hormon = 0, size = 0, nodes = 0), se.fit = FALSE)
  base <- summary(base, c(365, 730, 1100, 1460, 2000))$cumhaz
  alive <- function(h) colMeans(exp(-outer(c(exp(cbind(h, gbsg$size, gbsg$nodes) %*% coef(fit))), base)))
  head(compared(alive(0), alive(1)), 15)
}
resampled("cox", gbsg, curves)

resampled("entry", older <- subset(flchain, futime > 0)[seq(1, 7800, 6), ], function(data) {
  fit <- coxph(Surv(age, age + futime / 365.25, death) ~ kappa + strata(sex), data, model = TRUE)
  base <- survfit(fit, data.frame(kappa = 0), se.fit = FALSE)
  alive <- function(s) colMeans(exp(-outer(exp(older$kappa * coef(fit)), summary(base[s], c(80, 88))$cumhaz)))
  head(compared(alive(1), alive(2)), 6)
})

# From a fit for each cause. In survival 3.5, the curves of a multi-state coxph do not average to Aalen and Johansen's.
mgus <- with(mgus2, data.frame(
  time = ifelse(pstat == 1, ptime, futime), status = ifelse(pstat == 1, 1, 2 * death), age, male = 1 * (sex == "M")
))
resampled("competing", mgus, function(data) {
  fits <- lapply(1:2, function(k) coxph(Surv(time, status == k) ~ male + age, data, model = TRUE))
  base <- lapply(fits, survfit, data.frame(male = 0, age = 0), se.fit = FALSE)
  ages <- table(mgus$age)
  risks <- function(m) {
    hazards <- Map(function(f, b) outer(b$cumhaz, c(exp(cbind(m, as.numeric(names(ages))) %*% coef(f)))), fits, base)
    total <- rbind(0, hazards[[1]] + hazards[[2]])
    failing <- -diff(exp(-total)) / pmax(diff(total), 1e-300)
    asked <- findInterval(c(60, 120), base[[1]]$time)
    sapply(hazards, function(h) cumsum((failing * diff(rbind(0, h))) %*% ages)[asked])
  }
  head(compared(risks(0), risks(1)), 12) / nrow(mgus)
})

fit <- lmer(Reaction ~ Days + (Days | Subject), sleepstudy)
delta("slopes", sleepstudy, function(b) compared(b[1] + 4 * b[2], b[1] + 5 * b[2]), fixef(fit), vcov(fit))

fit <- glmer(y ~ week + (1 | ID), children <- transform(bacteria, y = 1 * (y == "y")), binomial, nAGQ = 15)
spread <- getME(fit, "theta")
risk <- function(b, w) integrate(function(u) plogis(b[1] + b[2] * w + u) * dnorm(u, 0, spread), -Inf, Inf)$value
delta("intercepts", children, function(b) compared(risk(b, 0), risk(b, 11)), fixef(fit), vcov(fit))

fit <- coxph(Surv(rfstime, status) ~ factor(grade) + splines::ns(age, 3) + hormon * size, gbsg)
wald <- function(k, b = coef(fit)[k]) c(b %*% solve(vcov(fit)[k, k], b))
keep("wald", gbsg, c(wald(1:2), wald(3:5), wald(c(6, 8)), wald(8), wald(1:5)), c(2, 3, 2, 1, 5))
"""
NHANES = {"weights": "WTMEC2YR", "strata": "SDMVSTRA", "cluster": "SDMVPSU"}
# The model, and what is asked of it.
MODELS = {
    "logistic": ("low ~ smoke * age + lwt + factor(race)", {"family": "binomial"}, "smoke", {}),
    "poisson": ("Claims ~ Group + Age + offset(log(Holders))", {"family": "poisson"}, "Group", {"values": [1, 4]}),
    "ordinal": ("Sat ~ Cont + Type", {"family": "ordinal"}, "Cont", {}),
    "survey": ("HI_CHOL ~ RIAGENDR + C(agecat)", {"family": "binomial", "survey": NHANES}, "RIAGENDR", {}),
    "weibull": ("Surv(time, status) ~ sex + age", {"family": "weibull"}, "sex", {"times": [180, 365]}),
    "cox": (
        "Surv(rfstime, status) ~ hormon + size + nodes",
        {"family": "cox"},
        "hormon",
        {"times": [365, 730, 1100, 1460, 2000]},
    ),
    "entry": (
        "Surv(age, I(age + futime / 365.25), death) ~ kappa + strata(sex)",
        {"family": "cox"},
        "sex",
        {"times": [80, 88]},
    ),
    "competing": ("Surv(time, factor(status)) ~ male + age", {"family": "cox"}, "male", {"times": [60, 120]}),
    "slopes": ("Reaction ~ Days + (Days | Subject)", {}, "Days", {"values": [4, 5], "groups": "population"}),
    "intercepts": ("y ~ week + (1 | ID)", {"family": "binomial"}, "week", {"values": [0, 11], "groups": "population"}),
}


@pytest.fixture(scope="module")
def folder(run_in_r):
    return run_in_r(SCRIPT, "MASS", "survey", "lme4")


@pytest.mark.parametrize("name", MODELS)
def test_standardised_outcomes_are_those_of_r(name, folder):
    (formula, keys, covariate, asked), theirs = MODELS[name], pd.read_csv(folder / f"{name}.fit.csv")
    ours = fit_quietly(me.Model(formula, folder / f"{name}.csv", **keys), draws=2000).standardise(covariate, **asked)
    gaps, ratios = (ours["median"] - theirs["estimate"]).abs() / theirs["se"], ours["sd"] / theirs["se"]
    print(f"{name}: {gaps.max():.2f} SE apart; SD over SE from {ratios.min():.2f} to {ratios.max():.2f}")
    assert len(ours) == len(theirs) and gaps.max() < 0.25 and ratios.between(0.8, 1.2).all(), f"\n{ours}\n{theirs}"


def test_joint_tests_are_those_of_r(folder):
    formula, theirs = (
        "Surv(rfstime, status) ~ factor(grade) + ns(age, 3) + hormon * size",
        pd.read_csv(folder / "wald.fit.csv"),
    )
    fit = fit_quietly(me.Model(formula, folder / "wald.csv", family="cox"))
    ours = pd.concat(
        fit.test(*terms) for terms in (["grade"], ["ns(age, 3)"], ["hormon"], ["hormon:size"], ["grade", "age"])
    )
    assert ours["df"].tolist() == theirs["se"].tolist()
    np.testing.assert_allclose(np.sqrt(ours["statistic"]), np.sqrt(theirs["estimate"]), atol=0.25)
