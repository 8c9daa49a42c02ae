# A strong effect measured with large error. Simulated, beta = (-0.5, 2, -1).
data: ../../tables/noisy_logistic.csv
formula: y ~ x + z
family: binomial
covariates:
  x:
    observed: [w1, w2]
    errors: [classical]
    imputation: z
priors:
  beta: {dist: normal, mean: 0, sd: 5}
  alpha: {dist: normal, mean: 0, sd: 10}
  tau_classical[x]: {dist: gamma, shape: 1, rate: 1}
  tau_imputation[x]: {dist: gamma, shape: 1, rate: 1}
