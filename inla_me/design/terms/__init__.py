"""Formulas as columns, and columns as predictors."""
