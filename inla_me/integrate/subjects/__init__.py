"""Integrals over all of each subject's unknowns at once, for designs with a course over time."""
