# Skarstein, Martino & Muff (2023), section 4.1: missing BMI, no error.
data: ../../../../examples/cholesterol/nhanes2.csv
formula: chl ~ bmi + age
family: gaussian
covariates:
  bmi:
    imputation: age
priors:
  beta: {dist: normal, mean: 0, sd: 1000}
  alpha: {dist: normal, mean: 0, sd: 1000}
  tau_outcome: {dist: gamma, shape: 2, rate: 846.8}
  tau_imputation[bmi]: {dist: gamma, shape: 2, rate: 16.8}
