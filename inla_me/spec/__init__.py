"""What the user said: formula, covariates, priors and family."""
