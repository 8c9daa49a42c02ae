"""The outcome model."""
