"""Searches for a placement: ICE, the simple baselines and the planner."""
