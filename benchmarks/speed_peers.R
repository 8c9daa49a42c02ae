# Fits one reference case with brms or smcfcs. It writes the coefficients' summary, and the seconds taken.
# Usage: Rscript speed_peers.R PACKAGE CASE TABLE.csv OUT.csv
arguments <- commandArgs(trailingOnly = TRUE)
case <- arguments[2]
data <- utils::read.csv(arguments[3], na.strings = "", stringsAsFactors = TRUE)
set.seed(1)

# brms has priors on SDs only, so the cases' gamma priors on precisions are added to the density.
precision_prior <- function(response, rate) {
  sd <- paste0("sigma_", response)
  code <- sprintf("target += gamma_lpdf(inv_square(%s) | 1, %g) - 3 * log(%s);", sd, rate, sd)
  brms::stanvar(scode = code, block = "model")
}

# A true value is a response that is always missing. Its readings get rows of their own, so that they share one SD.
with_replicates <- function(outcome, response) {
  data$id <- data$owner <- seq_len(nrow(data))
  readings <- rbind(transform(data, w = w1), transform(data, w = w2))
  rows <- rbind(transform(data, w = 0, person = TRUE), transform(subset(readings, !is.na(w)), person = FALSE))
  list(
    formula = outcome + bf(x | mi() + subset(person) + index(id) ~ 0 + Intercept + z) +
      bf(w | subset(reading) ~ 0 + mi(x, idx = owner)),
    data = transform(rows, x = NA_real_, reading = !person),
    prior = set_prior("normal(0, 10)", resp = c(response, "x")) + set_prior("constant(1)", resp = "w") +
      set_prior("", "sigma", resp = c("x", "w")),
    stanvars = precision_prior("x", 1) + precision_prior("w", 0.5)
  )
}

by_brms <- function() {
  suppressPackageStartupMessages(library(brms))
  # Debian's BH has no headers of its own.
  if (!dir.exists(system.file("include", "boost", package = "BH"))) rstan::rstan_options(boost_lib = "/usr/include")
  model <- switch(case,
    counts = list(
      formula = bf(visits ~ 0 + Intercept + mi(pm) + z + offset(log(years)), family = poisson()) +
        bf(pm | mi(pm_sd) ~ 0 + Intercept + z),
      data = transform(data, pm_sd = ifelse(is.na(pm), 1, pm_sd)),
      prior = set_prior("normal(0, 10)", resp = c("visits", "pm")) + set_prior("", "sigma", resp = "pm"),
      stanvars = precision_prior("pm", 1)
    ),
    quadratic = with_replicates(
      bf(y | subset(person) ~ 0 + Intercept + mi(x, idx = owner) + I(mi(x, idx = owner)^2) + z, family = bernoulli()), "y"
    ),
    ordinal = with_replicates(bf(grade | subset(person) ~ mi(x, idx = owner) + z, family = cumulative()), "grade")
  )
  model$formula <- model$formula + set_rescor(FALSE)
  whole <- system.time(
    fit <- do.call(brm, c(model, list(chains = 1, warmup = 400, iter = 1400, seed = 1, refresh = 0, silent = 2)))
  )[["elapsed"]]
  draws <- as.matrix(fit, variable = "^b(sp)?_(y|visits|grade)_", regex = TRUE)
  draws <- draws[, !grepl("[", colnames(draws), fixed = TRUE)]
  terms <- sub("^b(sp)?_[a-z]+_", "", colnames(draws))
  terms <- sub("^Imi.*", "I(x ** 2)", sub("^mi(x|pm).*", "\\1", terms))
  ends <- apply(draws, 2, stats::quantile, c(0.025, 0.5, 0.975))
  data.frame(
    term = terms, mean = colMeans(draws), sd = apply(draws, 2, stats::sd), lower = ends[1, ], median = ends[2, ],
    upper = ends[3, ], ess = apply(draws, 2, posterior::ess_bulk), whole,
    sampling = rstan::get_elapsed_time(fit$fit)[, "sample"]
  )
}

by_smcfcs <- function(copies = 20) {
  method <- vapply(data, function(x) {
    if (!anyNA(x)) "" else if (is.factor(x)) "mlogit" else if (all(x %in% c(0, 1, NA))) "logreg" else "norm"
  }, "")
  formula <- paste("y ~", paste(setdiff(names(data), "y"), collapse = " + "))
  readings <- NULL
  if (case == "quadratic") {
    data <- transform(data, x = NA_real_, xsq = NA_real_)
    method <- c("", "", "", "", "latnorm", "x^2")
    formula <- "y ~ x + xsq + z"
    readings <- outer(names(data) == "x", names(data) %in% c("w1", "w2")) * 1
  }
  whole <- system.time({
    utils::capture.output(imputed <- smcfcs::smcfcs(data, "logistic", formula, method, m = copies, errorProneMatrix = readings))
    fits <- lapply(imputed$impDatasets, function(copy) stats::glm(formula, "binomial", copy))
  })[["elapsed"]]
  estimates <- sapply(fits, stats::coef)
  within <- rowMeans(sapply(fits, function(fit) diag(stats::vcov(fit))))
  mean <- rowMeans(estimates)
  sd <- sqrt(within + (1 + 1 / copies) * apply(estimates, 1, stats::var))
  terms <- sub("^stage(.)", "stage[T.\\1]", sub("xsq", "I(x ** 2)", gsub("[()]", "", names(mean))))
  data.frame(term = terms, mean, sd, lower = mean - 1.96 * sd, median = mean, upper = mean + 1.96 * sd, whole)
}

utils::write.csv(if (arguments[1] == "brms") by_brms() else by_smcfcs(), arguments[4], row.names = FALSE)
