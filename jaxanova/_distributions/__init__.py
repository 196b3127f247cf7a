"""Tail probabilities, multiple comparisons, sphericity and multivariate statistics."""
