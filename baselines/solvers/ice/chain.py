"""ICE's Markov chain over placements (the paper's Algorithm 1).

An iteration draws a node, and one of the sets that fit it, both uniformly. The node takes that set
with probability 1 / (1 + exp(rise / omega)), where rise is the change in cost. In the long run the
chain visits a placement in proportion to exp(-cost / omega), so omega is a temperature.
"""

from __future__ import annotations

import math

from baselines.solvers.feasible_sets import FeasibleSets, draw_set
from baselines.solvers.interruptible import batches
from baselines.solvers.problem import Problem, SearchResult
from baselines.solvers.search_state import SearchState, start_search, try_move
from mec_env.checks import Flags, Floats
from mec_env.compiled import Array, Worlds, below, kernel, uniform, view


@kernel
def _iterate(worlds: Worlds, state: SearchState, sets: FeasibleSets, omegas: Array) -> None:
    """Run an iteration for each omega, and put the chain's cost in its place.

    For a uniform u, acceptance is the event rise < omega * log((1 - u) / u), which cannot overflow.
    """
    world, scalars = view(worlds, 0), state.scalars[0]
    for iteration in range(len(omegas)):
        state.move_nodes[0] = below(scalars, world.head["nodes"])
        draw_set(sets, state.move_nodes[0], scalars, state.proposed[0])
        draw = uniform(scalars)
        try_move(world, state, 1, omegas[iteration] * math.log((1.0 - draw) / draw))
        omegas[iteration] = scalars["cost"]


def run_chain(problem: Problem, sets: FeasibleSets, cache: Flags, omegas: Floats) -> SearchResult:
    """Run the chain.

    Args:
        problem: What to minimise.
        sets: The `feasible_sets` of its scenario.
        cache: (N, S) the placement to begin at.
        omegas: Each iteration's temperature. To save memory, the trace is written over them.

    Returns:
        The best placement that the chain visited, and its cost after each iteration.
    """
    evaluator, state = start_search(problem, cache)
    for first, last in batches(len(omegas)):
        _iterate(evaluator.worlds, state, sets, omegas[first:last])
    return SearchResult(state.best, len(omegas), omegas)
