# The error-prone covariate interacts with an exact one.
data: ../../tables/framingham.csv
formula: disease ~ sbp * smoking
family: binomial
covariates:
  sbp:
    observed: [sbp1, sbp2]
    errors: [classical]
    imputation: smoking
priors:
  beta: {dist: normal, mean: 0, sd: 10}
  alpha: {dist: normal, mean: 0, sd: 10}
  tau_classical[sbp]: {dist: gamma, shape: 100, rate: 1}
  tau_imputation[sbp]: {dist: gamma, shape: 10, rate: 1}
