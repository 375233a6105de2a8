"""The optimal placement, and lower bounds on its objective. docs/optimum.md explains the methods.

- `exact`: the policy of that name, which runs the rest until the gap is closed.
- `lagrangian_bound`: the public lower bound, which needs no branching.
- `node_modes`: the ways in which a node can split its CPU. All bounds and models build on them.
- `dual/`: Lagrangian relaxations, and branch and bound on them for sparse networks.
- `milp/`: mixed-integer linear programmes for the other networks, solved by HiGHS.
- `errors`: the error that ends a proof early.
"""
