"""Policies that follow a plain rule."""
