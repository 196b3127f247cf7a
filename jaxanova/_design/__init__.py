"""From a formula and a table to projections. NumPy and pandas only; no responses."""
