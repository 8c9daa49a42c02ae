# The examples of the manual as JAGS models, in the data's own units. Each is the body of a loop over the
# rows i, with an optional part outside it. <name> is a parameter, and $name is one of the shared parts.
parts:
  x: |
    x[i] ~ dnorm(<alpha[x, Intercept]> + <alpha[x, z]> * z[i], <tau_imputation[x]>)
  readings: |
    w1[i] ~ dnorm(x[i], <tau_classical[x]>)
    w2[i] ~ dnorm(x[i], <tau_classical[x]>)
  eta: <beta[Intercept]> + <beta[x]> * x[i] + <beta[z]> * z[i]
  stated: |
    stated[i] ~ dnorm(<alpha[stated, Intercept]> + <alpha[stated, z]> * z[i], <tau_imputation[stated]>)
    lacks_stated[i] ~ dbern(ilogit(<gamma[stated, Intercept]> + <gamma[stated, stated]> * stated[i] + <gamma[stated, z]> * z[i]))

models:
  several-covariates:
    rows: |
      $x $readings
      x1[i] ~ dnorm(<alpha[x1, Intercept]> + <alpha[x1, x]> * x[i] + <alpha[x1, z]> * z[i], <tau_imputation[x1]>)
      y_two[i] ~ dnorm($eta + <beta[x1]> * x1[i], <tau_outcome>)
  interactions:
    rows: |
      $x $readings
      y_groups[i] ~ dnorm($eta + <beta[x:z]> * x[i] * z[i]
        + (group[i] == 2) * (<beta[group[T.b]]> + <beta[x:group[T.b]]> * x[i])
        + (group[i] == 3) * (<beta[group[T.c]]> + <beta[x:group[T.c]]> * x[i]), <tau_outcome>)
  unequal-variances:
    rows: |
      x[i] ~ dnorm(<alpha[x, Intercept]> + <alpha[x, z]> * z[i], <tau_imputation[x]> * dose_sd[i])
      v1[i] ~ dnorm(x[i], <tau_classical[x]> * precision[i])
      v2[i] ~ dnorm(x[i], <tau_classical[x]> * precision[i])
      y[i] ~ dnorm($eta, <tau_outcome> * tries[i])
  known-sds:
    rows: |
      x[i] ~ dnorm(dose[i], 1 / dose_sd[i]^2)
      y_dose[i] ~ dnorm(<beta[Intercept]> + <beta[dose]> * x[i], <tau_outcome>)
  biased-readings:
    rows: |
      $x
      w1[i] ~ dnorm(x[i], <tau_classical[x]>)
      high[i] ~ dnorm(x[i] + 3, <tau_classical[x]>)
      recall[i] ~ dnorm(<bias_intercept[x, questionnaire]> + <bias_slope[x, questionnaire]> * x[i], <tau_classical[x, questionnaire]>)
      y[i] ~ dnorm($eta, <tau_outcome>)
  validation-data:
    rows: |
      gold[i] ~ dnorm(<alpha[x, Intercept]> + <alpha[x, z]> * z[i], <tau_imputation[x]>)
      w1[i] ~ dnorm(gold[i], <tau_classical[x]>)
      y[i] ~ dnorm(<beta[Intercept]> + <beta[x]> * gold[i] + <beta[z]> * z[i], <tau_outcome>)
  subjects:
    rows: |
      diary[i] ~ dnorm(habit[person[i] + 1], <tau_classical[habit]>)
      y_visit[i] ~ dnorm(u[person[i] + 1] + <beta[z]> * z[i], <tau_outcome>)
    outside: |
      for (j in 1:100) { habit[j] ~ dnorm(<alpha[habit, Intercept]>, <tau_imputation[habit]>) }
      for (j in 1:100) { u[j] ~ dnorm(<beta[Intercept]> + <beta[habit]> * habit[j], <tau_group[person]>) }
  shared-berkson-error:
    rows: y_shared[i] ~ dnorm(<beta[Intercept]> + <beta[dose]> * (dose[i] + u[clinic[i] + 1]), <tau_outcome>)
    outside: for (j in 1:20) { u[j] ~ dnorm(0, <tau_berkson[dose]>) }
  binomial-trials:
    rows: $x $readings hits[i] ~ dbin(phi($eta), tries[i])
  cloglog:
    rows: $x $readings case[i] ~ dbern(icloglog($eta))
  negative-binomial:
    rows: $x $readings count[i] ~ dnegbin(<size> / (<size> + exp($eta)), <size>)
  gamma:
    rows: $x $readings cost[i] ~ dgamma(<shape>, <shape> / exp($eta))
  # A survival likelihood is that of a Poisson zero whose mean is minus its logarithm, plus a constant.
  weibull:
    rows: |
      $x $readings
      rate[i] <- exp(<shape> * ($eta))
      zero[i] ~ dpois(1000 + rate[i] * (days[i]^<shape> - entry[i]^<shape>) - died[i] * log(rate[i] * <shape> * days[i]^(<shape> - 1)))
  cox:
    rows: |
      $x $readings
      for (k in 1:4) { spent[i, k] <- max(0, min(days[i], cut[k + 1]) - max(entry[i], cut[k])) }
      rate[i] <- exp($eta)
      last[i] <- 1 + (days[i] > 300) + (days[i] > 600) + (days[i] > 1000)
      zero[i] ~ dpois(1000 + rate[i] * inprod(spent[i, ], hazard) - died[i] * log(rate[i] * hazard[last[i]]))
    outside: |
      cut <- c(0, 300, 600, 1000, 1e9)
      hazard <- c(1, exp(<baseline[2]>), exp(<baseline[3]>), exp(<baseline[4]>))
  other-likelihoods:
    rows: |
      $x $readings
      mu[i] <- exp($eta)
      zero[i] ~ dpois(1000 - log((catch[i] == 0) * extra + (1 - extra) * dpois(catch[i], mu[i])))
    outside: |
      logit_extra ~ dnorm(-1, 0.2)
      extra <- ilogit(logit_extra)
    also: {extra: zero-probability parameter for zero-inflated poisson_1}
  random-intercept:
    rows: $x $readings visits[i] ~ dpois(exp(u[clinic[i] + 1] + <beta[x]> * x[i] + <beta[z]> * z[i]))
    outside: for (j in 1:20) { u[j] ~ dnorm(<beta[Intercept]>, <tau_group[clinic]>) }
  random-intercept-in-the-imputation:
    rows: |
      local[i] ~ dnorm(u[clinic[i] + 1] + <alpha[local, z]> * z[i], <tau_imputation[local]>)
      y_local[i] ~ dnorm(<beta[Intercept]> + <beta[local]> * local[i], <tau_outcome>)
    outside: for (j in 1:20) { u[j] ~ dnorm(<alpha[local, Intercept]>, <tau_group[local, clinic]>) }
  several-random-effects:
    rows: $x $readings y_crossed[i] ~ dnorm($eta + u[clinic[i] + 1] + v[year[i] - 2000], <tau_outcome>)
    outside: |
      for (j in 1:20) { u[j] ~ dnorm(0, <tau_group[clinic]>) }
      for (j in 1:15) { v[j] ~ dnorm(0, <tau_group[year]>) }
  # Intrinsic effects are written in the eigenvectors of their structure matrices, less the constant one.
  rw1:
    rows: $x $readings y_trend[i] ~ dnorm($eta + u[year[i] - 2000], <tau_outcome>)
    outside: |
      for (k in 1:14) { e[k] ~ dnorm(0, <tau_rw1[year]> * rw1_values[k]) }
      u <- rw1_vectors %*% e
  rw2:
    rows: $x $readings y_trend[i] ~ dnorm($eta + u[year[i] - 2000] + trend * (year[i] - 2008), <tau_outcome>)
    outside: |
      for (k in 1:13) { e[k] ~ dnorm(0, <tau_rw2[year]> * rw2_values[k]) }
      u <- rw2_vectors %*% e
      trend ~ dnorm(0, 1e-4)
  ar1:
    rows: $x $readings y_trend[i] ~ dnorm(u[year[i] - 2000] + <beta[x]> * x[i] + <beta[z]> * z[i], <tau_outcome>)
    outside: |
      u[1] ~ dnorm(<beta[Intercept]>, <tau_ar1[year]>)
      for (j in 2:15) {
        u[j] ~ dnorm(<beta[Intercept]> + <rho[year]> * (u[j - 1] - <beta[Intercept]>), <tau_ar1[year]> / (1 - <rho[year]>^2))
      }
  besag:
    rows: $x $readings y_map[i] ~ dnorm($eta + u[region[i]], <tau_outcome>)
    outside: |
      for (k in 1:24) { e[k] ~ dnorm(0, <tau_besag[region]> * map_values[k]) }
      u <- map_vectors %*% e
  bym2:
    rows: $x $readings y_map[i] ~ dnorm(level + u[region[i]] + <beta[x]> * x[i] + <beta[z]> * z[i], <tau_outcome>)
    outside: |
      for (k in 1:24) { e[k] ~ dnorm(0, <tau_bym2[region]> / (1 - <phi[region]> + <phi[region]> / map_values[k])) }
      u <- map_vectors %*% e
      level ~ dnorm(<beta[Intercept]>, 25 * <tau_bym2[region]> / (1 - <phi[region]>))
  missing-not-at-random:
    rows: $stated hits[i] ~ dbin(ilogit(<beta[Intercept]> + <beta[stated]> * stated[i] + <beta[z]> * z[i]), tries[i])
  fixed-strength:
    rows: $stated y[i] ~ dnorm(<beta[Intercept]> + <beta[stated]> * stated[i] + <beta[z]> * z[i], <tau_outcome>)
  missing-categories:
    rows: |
      $x $readings
      smokes[i] ~ dbern(ilogit(<alpha[smokes, Intercept]> + <alpha[smokes, x]> * x[i] + <alpha[smokes, z]> * z[i]))
      odds[i, 1] <- 1
      odds[i, 2] <- exp(<alpha[diet[meat], Intercept]> + <alpha[diet[meat], smokes]> * smokes[i] + <alpha[diet[meat], z]> * z[i])
      odds[i, 3] <- exp(<alpha[diet[veg], Intercept]> + <alpha[diet[veg], smokes]> * smokes[i] + <alpha[diet[veg], z]> * z[i])
      diet[i] ~ dcat(odds[i, ])
      y_habits[i] ~ dnorm($eta + <beta[smokes]> * smokes[i]
        + <beta[diet[T.meat]]> * (diet[i] == 2) + <beta[diet[T.veg]]> * (diet[i] == 3), <tau_outcome>)
  misclassification:
    rows: |
      smoker[i] ~ dbern(ilogit(<alpha[smoker, Intercept]> + <alpha[smoker, z]> * z[i]))
      admits[i] ~ dbern(smoker[i] * <sensitivity[smoker]> + (1 - smoker[i]) * (1 - <specificity[smoker]>))
      cough[i] ~ dbern(ilogit(<beta[Intercept]> + <beta[smoker]> * smoker[i] + <beta[z]> * z[i]))
