# Two covariates with classical error, identified by their priors alone.
data: ../../tables/two_error_data.csv
formula: y ~ x1 + x2 + z
family: gaussian
covariates:
  x1:
    errors: [classical]
    imputation: z
  x2:
    errors: [classical]
    imputation: "1"
priors:
  beta: {dist: normal, mean: 0, sd: 31.62}
  alpha: {dist: normal, mean: 0, sd: 31.62}
  tau_outcome: {dist: gamma, shape: 10, rate: 9}
  tau_classical: {dist: gamma, shape: 10, rate: 9}
  tau_imputation: {dist: gamma, shape: 10, rate: 9}
