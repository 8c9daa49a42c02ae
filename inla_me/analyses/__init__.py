"""What users do with a fit, or with many."""
