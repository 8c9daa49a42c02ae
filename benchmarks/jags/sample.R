# Samples model.bug on data.R, in the working folder, until every parameter has the effective sample size asked for.
arguments <- commandArgs(trailingOnly = TRUE)
wanted <- as.numeric(arguments[1])
source("data.R")
if (arguments[2] == "glm") rjags::load.module("glm", quiet = TRUE)
seconds <- system.time({
  first <- c(start, .RNG.name = "base::Mersenne-Twister", .RNG.seed = 1)
  model <- rjags::jags.model("model.bug", data, first, n.adapt = 500, quiet = TRUE)
  stats::update(model, 500, progress.bar = "none")
  draws <- NULL
  repeat {
    more <- rjags::coda.samples(model, monitored, max(500, NROW(draws) %/% 5), progress.bar = "none")
    draws <- rbind(draws, as.matrix(more))
    sizes <- coda::effectiveSize(draws[, apply(draws, 2, stats::sd) > 0])
    if (min(sizes) >= wanted || nrow(draws) > 4e5) break
  }
})[["elapsed"]]
draws <- draws[, names(sizes)]
quantiles <- t(apply(draws, 2, stats::quantile, c(0.025, 0.5, 0.975)))
table <- data.frame(names(sizes), colMeans(draws), apply(draws, 2, stats::sd), quantiles, round(sizes), seconds)
names(table) <- c("parameter", "mean", "sd", "lower", "median", "upper", "ess", "seconds")
utils::write.csv(table, "summary.csv", row.names = FALSE)
