# A random intercept. Simulated, beta = (1, 0.8, 0.5).
data: ../../tables/clinics.csv
formula: y ~ x + z + (1 | clinic)
family: gaussian
covariates:
  x:
    observed: [w1, w2]
    errors: [classical]
    imputation: z
priors:
  beta: {dist: normal, mean: 0, sd: 10}
  alpha: {dist: normal, mean: 0, sd: 10}
  tau_outcome: {dist: gamma, shape: 1, rate: 1}
  tau_classical[x]: {dist: gamma, shape: 1, rate: 1}
  tau_imputation[x]: {dist: gamma, shape: 1, rate: 1}
  tau_group[clinic]: {dist: gamma, shape: 1, rate: 1}
