"""Lagrangian relaxations of the placement problem, and branch and bound on them."""
