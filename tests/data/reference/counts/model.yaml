# Poisson with an offset and a known error SD for each row. Simulated, beta = (-0.5, 0.6, -0.3).
data: ../../tables/counts.csv
formula: visits ~ pm + z + offset(log(years))
family: poisson
covariates:
  pm:
    errors: [classical]
    error_sd: pm_sd
    imputation: z
priors:
  beta: {dist: normal, mean: 0, sd: 10}
  alpha: {dist: normal, mean: 0, sd: 10}
  tau_imputation[pm]: {dist: gamma, shape: 1, rate: 1}
