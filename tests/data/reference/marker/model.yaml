# The hazard follows a marker's current true value. Simulated, beta = (0.7, -0.5).
data: ../../tables/marker.csv
formula: surv(years, died) ~ x + z
family: cox
breaks: [2, 4]
covariates:
  x:
    errors: [classical]
    subject: id
    time: year
    imputation: year + z + (1 + year | id)
priors:
  beta: {dist: normal, mean: 0, sd: 10}
  alpha: {dist: normal, mean: 0, sd: 10}
  baseline: {dist: normal, mean: 0, sd: 5}
  tau_classical: {dist: gamma, shape: 1, rate: 0.3}
  tau_group: {dist: gamma, shape: 1, rate: 1}
  tau_slope: {dist: gamma, shape: 1, rate: 0.05}
  rho_group: {dist: beta, a: 2, b: 2}
