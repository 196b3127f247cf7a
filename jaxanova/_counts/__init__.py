"""Sequencing counts: filtering genes, library sizes, and precision weights for their logs."""
