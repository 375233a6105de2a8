"""Policies by name, through `solve` and `make_policy`."""
