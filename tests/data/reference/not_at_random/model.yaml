# Large values go missing more often. Simulated, beta = (1, 1.5, 1), gamma = (-1.2, 1, 0.3).
data: ../../tables/refusals.csv
formula: y ~ x + z
family: gaussian
covariates:
  x:
    imputation: z
    missingness: x + z
priors:
  beta: {dist: normal, mean: 0, sd: 10}
  alpha: {dist: normal, mean: 0, sd: 10}
  gamma: {dist: normal, mean: 0, sd: 5}
  tau_outcome: {dist: gamma, shape: 1, rate: 1}
  tau_imputation[x]: {dist: gamma, shape: 1, rate: 1}
