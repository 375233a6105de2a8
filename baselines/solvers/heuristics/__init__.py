"""Policies that follow a plain rule.

- `best_response`: nodes pick their best set, given the others', in turn or all at once.
- `lru_lfu`: the classic cache policies, least recently used and least frequently used.
- `random_placement`: a uniform feasible placement.
"""
