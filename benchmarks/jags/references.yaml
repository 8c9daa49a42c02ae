# The small reference cases as JAGS models, written as in features.yaml.
models:
  cholesterol:
    module: glm
    rows: |
      bmi[i] ~ dnorm(<alpha[bmi, Intercept]> + <alpha[bmi, age[T.40-59]]> * (age[i] == 2)
        + <alpha[bmi, age[T.60-99]]> * (age[i] == 3), <tau_imputation[bmi]>)
      chl[i] ~ dnorm(<beta[Intercept]> + <beta[bmi]> * bmi[i] + <beta[age[T.40-59]]> * (age[i] == 2)
        + <beta[age[T.60-99]]> * (age[i] == 3), <tau_outcome>)
  berkson_dose:
    rows: |
      x[i] ~ dnorm(dose[i], <tau_berkson[dose]>)
      died[i] ~ dbern(ilogit(<beta[Intercept]> + <beta[dose]> * x[i]))
  counts:
    rows: |
      x[i] ~ dnorm(<alpha[pm, Intercept]> + <alpha[pm, z]> * z[i], <tau_imputation[pm]>)
      pm[i] ~ dnorm(x[i], 1 / known_sd[i]^2)
      visits[i] ~ dpois(years[i] * exp(<beta[Intercept]> + <beta[pm]> * x[i] + <beta[z]> * z[i]))
  framingham:
    rows: |
      x[i] ~ dnorm(<alpha[sbp, Intercept]> + <alpha[sbp, smoking]> * smoking[i], <tau_imputation[sbp]>)
      sbp1[i] ~ dnorm(x[i], <tau_classical[sbp]>)
      sbp2[i] ~ dnorm(x[i], <tau_classical[sbp]>)
      disease[i] ~ dbern(ilogit(<beta[Intercept]> + <beta[sbp]> * x[i] + <beta[smoking]> * smoking[i]))
  raw_units:
    module: glm
    rows: |
      income[i] ~ dnorm(<alpha[income, Intercept]> + <alpha[income, age]> * age[i], <tau_imputation[income]>)
      rent[i] ~ dnorm(<beta[Intercept]> + <beta[income]> * income[i] + <beta[age]> * age[i], <tau_outcome>)
