"""Plotnine figures, from tidy frames."""
