# Survival against systolic blood pressure, which is read up to twice (Skarstein, Martino and Muff 2023, section 4.2).
# run.py fetches the data: NHANES III with mortality follow-up, prepared by Bartlett and Keogh.
formula: surv(t, d) ~ sbp + sex + age + smoke + diabetes
family: weibull
covariates:
  sbp:
    observed: [sbp1, sbp2]
    errors: [classical]
    imputation: sex + age + smoke + diabetes
priors:
  beta: {dist: normal, mean: 0, sd: 1000}
  alpha: {dist: normal, mean: 0, sd: 100}
  shape: {dist: lognormal, meanlog: 0, sdlog: 1}
  tau_classical[sbp]: {dist: gamma, shape: 0.5, rate: 0.5}
  tau_imputation[sbp]: {dist: gamma, shape: 0.5, rate: 0.5}
