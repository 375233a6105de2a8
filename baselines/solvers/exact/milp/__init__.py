"""Mixed-integer linear programmes (MILPs) of the placement problem, under pooled routing.

- `highs`: building a scaled linear model, and solving it with HiGHS.
- `placement_milp`: the binaries and constraints of a placement. The two models below extend it.
- `set_partitioning`: the model that picks a column, at its exact cost, for each service.
- `columns`: the enumeration of those columns.
- `outer_approximation`: the model with tangents under the queueing costs, for too many columns.
"""
