"""Runs kernels over many responses: precision, tiles, devices and Dask."""
