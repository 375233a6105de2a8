"""The planner, the best fast search here: its moves, and how it cools."""
