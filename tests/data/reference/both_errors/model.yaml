# The design of Skarstein, Martino & Muff (2023), section 4.3: classical, Berkson and missing.
data: ../../tables/simple_data.csv
formula: y ~ x + z
family: gaussian
covariates:
  x:
    errors: [classical, berkson]
    imputation: z
priors:
  beta: {dist: normal, mean: 0, sd: 31.62}
  alpha: {dist: normal, mean: 0, sd: 31.62}
  tau_outcome: {dist: gamma, shape: 10, rate: 9}
  tau_classical[x]: {dist: gamma, shape: 10, rate: 9}
  tau_berkson[x]: {dist: gamma, shape: 10, rate: 9}
  tau_imputation[x]: {dist: gamma, shape: 10, rate: 9}
