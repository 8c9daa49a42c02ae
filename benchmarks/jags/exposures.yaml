# The examples on exposures.csv as JAGS models, written as in features.yaml.
parts:
  x: |
    x[i] ~ dnorm(<alpha[x, Intercept]> + <alpha[x, z]> * z[i], <tau_imputation[x]>)
    w1[i] ~ dnorm(x[i], <tau_classical[x]>)
    w2[i] ~ dnorm(x[i], <tau_classical[x]>)
  eta: <beta[Intercept]> + <beta[x]> * x[i] + <beta[z]> * z[i]

models:
  powers-and-products:
    rows: |
      $x
      v[i] ~ dnorm(<alpha[v, Intercept]> + <alpha[v, x]> * x[i], <tau_imputation[v]>)
      y_square[i] ~ dnorm(<beta[Intercept]> + <beta[x]> * x[i] + <beta[I(x ** 2)]> * x[i]^2 + <beta[v]> * v[i]
        + <beta[x:v]> * x[i] * v[i], <tau_outcome>)
  ratios:
    module: glm
    rows: |
      log_height[i] ~ dnorm(<alpha[height, Intercept]>, <tau_imputation[height]>)
      log_weight[i] ~ dnorm(<alpha[weight, Intercept]> + <alpha[weight, log(height)]> * log_height[i], <tau_imputation[weight]>)
      y_bmi[i] ~ dnorm(<beta[Intercept]> + <beta[I(weight / height ** 2)]> * exp(log_weight[i] - 2 * log_height[i]), <tau_outcome>)
  cut-offs:
    module: glm
    rows: |
      $x
      y_step[i] ~ dnorm(<beta[Intercept]> + <beta[cut(x, c(-Inf, -0.5, 1, Inf))[T.(-0.5,1]]]> * step(x[i] + 0.5) * step(1 - x[i])
        + <beta[cut(x, c(-Inf, -0.5, 1, Inf))[T.(1,Inf]]]> * step(x[i] - 1), <tau_outcome>)
  # A spline's columns are looked up in a fine table.
  splines:
    module: glm
    rows: |
      $x
      for (k in 1:3) { b[i, k] <- interp.lin(x[i], grid, ns_table[, k]) }
      y_plateau[i] ~ dnorm(<beta[Intercept]> + <beta[ns(x, knots=c(-0.5, 0.5))[1]]> * b[i, 1]
        + <beta[ns(x, knots=c(-0.5, 0.5))[2]]> * b[i, 2] + <beta[ns(x, knots=c(-0.5, 0.5))[3]]> * b[i, 3], <tau_outcome>)
  smooths:
    module: glm
    rows: |
      $x
      for (k in 1:4) { b[i, k] <- interp.lin(x[i], grid, smooth_table[, k]) }
      y_plateau[i] ~ dnorm(<beta[Intercept]> + <beta[s(x, 6)]> * x[i] + inprod(e, b[i, ]), <tau_outcome>)
    outside: for (k in 1:4) { e[k] ~ dnorm(0, <tau_smooth[x]>) }
  bounded-scores:
    module: glm
    rows: |
      logit_score[i] ~ dnorm(<alpha[score, Intercept]> + <alpha[score, z]> * z[i], <tau_imputation[score]>)
      y_score[i] ~ dnorm(<beta[Intercept]> + <beta[score]> * 100 * ilogit(logit_score[i]) + <beta[z]> * z[i], <tau_outcome>)
  heavy-tails:
    rows: |
      heavy[i] ~ dt(<alpha[heavy, Intercept]>, <tau_imputation[heavy]>, <df[heavy]>)
      y_heavy[i] ~ dnorm(<beta[Intercept]> + <beta[heavy]> * heavy[i], <tau_outcome>)
  # The true value is integrated out given its peak, and the peak is summed over by a Poisson zero.
  several-peaks:
    computed: alpha[peaked, Intercept]
    rows: |
      for (k in 1:2) {
        density[i, k] <- share[k] * dnorm(peaked[i], centre[k], 1 / (variance[k] + 0.25))
          * dnorm(y_peaked[i], <beta[Intercept]> + <beta[peaked]> * (centre[k] + kept[k] * (peaked[i] - centre[k])), left[k])
      }
      zero[i] ~ dpois(1000 - log(sum(density[i, ])))
    outside: |
      share <- c(ilogit(-<mixture_odds[peaked, 2]>), ilogit(<mixture_odds[peaked, 2]>))
      low ~ dunif(-6, 3)
      centre <- low + c(0, <mixture_gap[peaked, 2]>)
      <alpha[peaked, Intercept]> <- inprod(share, centre)
      variance <- c(1, <mixture_spread[peaked, 2]>^2) / <tau_imputation[peaked]>
      kept <- variance / (variance + 0.25)
      left <- 1 / (1 / <tau_outcome> + <beta[peaked]>^2 * 0.25 * kept)
  # Past a limit the true value is integrated out: the outcome's density, times the chance of that side given it.
  limits-in-cells:
    rows: |
      m[i] <- <alpha[zinc, Intercept]> + <alpha[zinc, z]> * z[i]
      rest[i] <- y[i] - <beta[Intercept]> - <beta[z]> * z[i]
      given[i] <- (<tau_imputation[zinc]> * m[i] + <tau_outcome> * <beta[zinc]> * rest[i]) / both
      density[i] <- ifelse(zinc_side[i] == 0,
        dnorm(zinc_value[i], m[i], <tau_imputation[zinc]>) * dnorm(rest[i], <beta[zinc]> * zinc_value[i], <tau_outcome>),
        dnorm(rest[i], <beta[zinc]> * m[i], <tau_imputation[zinc]> * <tau_outcome> / both)
          * phi(zinc_side[i] * (given[i] - zinc_value[i]) * sqrt(both)))
      zero[i] ~ dpois(1000 - log(density[i]))
    outside: both <- <tau_imputation[zinc]> + <tau_outcome> * <beta[zinc]>^2
  limits-as-keys:
    rows: |
      x[i] ~ dnorm(<alpha[lead, Intercept]> + <alpha[lead, z]> * z[i], <tau_imputation[lead]>)
      for (k in 1:2) {
        log_lead[i, k] ~ dnorm(x[i], <tau_classical[lead]>)
        is_detected[i, k] ~ dinterval(log_lead[i, k], log(1.5))
      }
      y_lead[i] ~ dnorm(<beta[Intercept]> + <beta[lead]> * exp(x[i]), <tau_outcome>)
  random-slopes:
    rows: |
      $x
      y_slopes[i] ~ dnorm(u[school[i]] + s[school[i]] * x[i] + <beta[z]> * z[i], <tau_outcome>)
    outside: |
      for (j in 1:20) {
        u[j] ~ dnorm(<beta[Intercept]>, <tau_group[school]>)
        s[j] ~ dnorm(<beta[x]> + <rho_group[school, Intercept, x]> * sqrt(<tau_group[school]> / <tau_slope[school, x]>)
          * (u[j] - <beta[Intercept]>), <tau_slope[school, x]> / (1 - <rho_group[school, Intercept, x]>^2))
      }
  different-subjects:
    module: glm
    rows: |
      funding[i] ~ dnorm(f[school[i]], <tau_classical[funding]>)
      mark[i] ~ dnorm(u[pupil[i]], <tau_outcome>)
    outside: |
      for (j in 1:100) {
        u[j] ~ dnorm(<beta[Intercept]> + <beta[funding]> * f[school[2 * j]] + <beta[girl]> * girl_of_pupil[j], <tau_group[pupil]>)
      }
      for (j in 1:20) { f[j] ~ dnorm(<alpha[funding, Intercept]>, <tau_imputation[funding]>) }
      for (j in 1:100) { girl_of_pupil[j] ~ dbern(ilogit(<alpha[girl, Intercept]> + <alpha[girl, funding]> * f[school[2 * j]])) }
  known-outcome-sd:
    rows: $x y_read[i] ~ dnorm($eta, 1 / (1 / <tau_outcome> + y_sd[i]^2))
  outcome-past-a-limit:
    rows: |
      $x
      y_seen[i] ~ dnorm($eta, <tau_outcome>)
      is_seen[i] ~ dinterval(y_seen[i], 0.4)
  misclassified-outcome:
    rows: |
      confirmed[i] ~ dbern(ilogit(<beta[Intercept]> + <beta[z]> * z[i]))
      diagnosed[i] ~ dbern(confirmed[i] * <sensitivity[diagnosed]> + (1 - confirmed[i]) * (1 - <specificity[diagnosed]>))
  correlated-errors:
    rows: |
      f[i] ~ dnorm(<alpha[fat, Intercept]> + <alpha[fat, z]> * z[i], <tau_imputation[fat]>)
      e[i] ~ dnorm(<alpha[energy, Intercept]> + <alpha[energy, fat]> * f[i], <tau_imputation[energy]>)
      fat1[i] ~ dnorm(f[i], <tau_classical[fat]>)
      fat2[i] ~ dnorm(f[i], <tau_classical[fat]>)
      energy1[i] ~ dnorm(e[i] + slope * (fat1[i] - f[i]), left)
      energy2[i] ~ dnorm(e[i] + slope * (fat2[i] - f[i]), left)
      y_diet[i] ~ dnorm(<beta[Intercept]> + <beta[fat]> * f[i] + <beta[energy]> * e[i], <tau_outcome>)
    outside: |
      slope <- <rho_classical[fat, energy]> * sqrt(<tau_classical[fat]> / <tau_classical[energy]>)
      left <- <tau_classical[energy]> / (1 - <rho_classical[fat, energy]>^2)
  misclassified-categories:
    rows: |
      biopsy[i] ~ dcat(odds)
      staged[i] ~ dcat(chances[biopsy[i], ])
      y_stage[i] ~ dnorm(<beta[Intercept]> + <beta[stage[T.late]]> * (biopsy[i] == 2) + <beta[stage[T.middle]]> * (biopsy[i] == 3), <tau_outcome>)
    outside: |
      odds <- c(1, exp(<alpha[stage[late], Intercept]>), exp(<alpha[stage[middle], Intercept]>))
      a <- c(<accuracy[stage, early]>, <accuracy[stage, late]>, <accuracy[stage, middle]>)
      m <- c(<confusion[stage, early, late]>, <confusion[stage, late, early]>, <confusion[stage, middle, early]>)
      chances[1, 1:3] <- c(a[1], (1 - a[1]) * m[1], (1 - a[1]) * (1 - m[1]))
      chances[2, 1:3] <- c((1 - a[2]) * m[2], a[2], (1 - a[2]) * (1 - m[2]))
      chances[3, 1:3] <- c((1 - a[3]) * m[3], (1 - a[3]) * (1 - m[3]), a[3])
  error-by-group:
    rows: |
      x[i] ~ dnorm(<alpha[x, Intercept]> + <alpha[x, z]> * z[i], <tau_imputation[x]>)
      case[i] ~ dbern(ilogit(<beta[Intercept]> + <beta[x]> * x[i]))
      recall1[i] ~ dnorm(x[i], ifelse(is_case[i], <tau_classical[x | case=1]>, <tau_classical[x | case=0]>))
      recall2[i] ~ dnorm(x[i], ifelse(is_case[i], <tau_classical[x | case=1]>, <tau_classical[x | case=0]>))
