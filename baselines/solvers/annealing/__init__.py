"""The `planner`: simulated annealing (Kirkpatrick, Gelatt and Vecchi, 1983) over placements.

- `planner`: the entry point. It chooses a method by the topology, and anneals dense networks.
- `moves`: the neighbourhood, which adds, drops, hands over and swaps services.
- `no_links`: the optimum of a network with no links, by Lagrangian relaxation and enumeration.
- `sparse_planner`: the stages of the search on a sparse network. They run the next two.
- `surrogate_routing`: annealing on a quick approximation of the routing.
- `region_annealing`: annealing some nodes on the true routing.
- `incremental_flow`: that routing, as a min-cost flow that is repaired after each move.
"""
