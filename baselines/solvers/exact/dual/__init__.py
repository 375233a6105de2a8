"""Lagrangian relaxations of the placement problem, and branch and bound on them.

- `pooled_relaxation`: the bound with one price for each service. It holds on any network.
- `sparse_relaxation`: the stronger bound with a price for each service at each node.
- `dual_function`: the value and gradient of that bound at given prices, compiled.
- `lbfgs`: maximising that function.
- `branch_and_bound`: the search tree over the sparse relaxation.
- `decomposition`: a large network cut into blocks, each with its own tree.
"""
