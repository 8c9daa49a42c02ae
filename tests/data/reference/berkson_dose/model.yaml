# Berkson error alone, so no imputation model. Simulated, beta = (-3, 1.5).
data: ../../tables/dose.csv
formula: died ~ dose
family: binomial
covariates:
  dose:
    errors: [berkson]
priors:
  beta: {dist: normal, mean: 0, sd: 10}
  tau_berkson[dose]: {dist: fixed, sd: 0.7}
