"""Tail probabilities, multiple comparisons, arrangements and clusters, on plain arrays."""
