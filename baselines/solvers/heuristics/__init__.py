"""Policies that follow a plain rule.

- `best_response`: nodes take turns to pick their best set, given the others'.
- `lru_lfu`: the classic cache policies, least recently used and least frequently used.
- `random_placement`: a uniform feasible placement.
"""
