"""Comparing policies on the same instances: suites, statistics, tables and plots."""
