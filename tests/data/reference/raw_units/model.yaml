# A missing covariate in its own large units. Simulated, beta = (300, 0.012, 2).
data: ../../tables/income.csv
formula: rent ~ income + age
family: gaussian
covariates:
  income:
    imputation: age
priors:
  beta: {dist: normal, mean: 0, sd: 10000}
  alpha: {dist: normal, mean: 0, sd: 1000000}
  tau_outcome: {dist: gamma, shape: 1, rate: 10000}
  tau_imputation[income]: {dist: gamma, shape: 1, rate: 100000000}
