"""`matern` fields in the chains, as Gaussian processes at the places that have data."""
