"""The entry points: they join a design to responses and run the first pass."""
