# Cholesterol against BMI, 9 of whose 25 values are missing (Skarstein, Martino and Muff 2023, section 4.1).
# The data are NHANES rows from Schafer (1997), as in the R package mice (van Buuren and Groothuis-Oudshoorn).
data: nhanes2.csv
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
