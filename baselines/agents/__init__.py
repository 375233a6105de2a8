"""Learned agents: the shared network, its training, and the shipped weights. Loads torch."""
