"""Covariates with gaps or error: their true values and their readings."""
