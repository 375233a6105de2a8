"""ICE: Gibbs sampling of placements (the paper's Algorithm 1)."""

from __future__ import annotations

import math

from baselines.solvers.feasible_sets import FeasibleSets, draw_set
from baselines.solvers.search_state import Walk, try_move
from mec_env.compiled import Array, Worlds, below, kernel, uniform, view


@kernel
def run_chain(worlds: Worlds, walk: Walk, sets: FeasibleSets, trace: Array) -> None:
    """Run an iteration for each omega in `trace`, and put the chain's cost in its place.

    A proposal is accepted with probability 1 / (1 + exp(rise / omega)). For a uniform u that is
    the event rise < omega * log((1 - u) / u), which cannot overflow.
    """
    world, state = view(worlds, 0), walk.states[0]
    for iteration in range(len(trace)):
        walk.movers[0] = below(state, world.head["nodes"])
        draw_set(sets, walk.movers[0], state, walk.proposed[0])
        draw = uniform(state)
        try_move(world, walk, 1, trace[iteration] * math.log((1.0 - draw) / draw))
        trace[iteration] = state["cost"]
