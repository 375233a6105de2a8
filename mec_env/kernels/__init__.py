"""Compiled code. Nothing here checks its input: callers validate first."""
