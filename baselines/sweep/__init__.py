"""Grids of jobs, run on Dask or one after another, with each result saved as it comes."""
