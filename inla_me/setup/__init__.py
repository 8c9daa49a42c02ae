"""Checking and installing what the R-INLA engine needs."""
