"""Means, contrasts and linear hypotheses, as functionals of the model."""
