"""Compiled searches over placements. Nothing here checks its input."""
