"""Neighbours, clusters and TFCE."""
