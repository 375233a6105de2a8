"""ICE with annealing and restarts: the paper's moves and acceptance rule, at a falling omega."""

from __future__ import annotations

import numpy as np

from baselines.solvers.feasible_sets import feasible_sets
from baselines.solvers.ice.chain import run_chain
from baselines.solvers.problem import Problem, SearchResult
from baselines.solvers.temperature import typical_cost
from mec_env import schedule
from mec_env.checks import integer

ITERATIONS = 100_000
# Omegas are in units of a typical service's cost. They were tuned on the validation split.
_DESCENT = 0.0005
# These are for 12 nodes or more. Fewer have so few placements that they can bear more heat.
_COOLINGS, _FIRST, _LAST, _COLD = 8, 0.6, 0.12, 0.04


def ice_tuned(problem: Problem, iterations: int = ITERATIONS) -> SearchResult:
    """Descend until the chain is stuck; then heat and cool it from its best, ever less hot.

    Args:
        problem: What to minimise.
        iterations: The number of proposals in all.

    Returns:
        The best placement, and the chain's cost after each iteration.

    Raises:
        InputError: If `iterations` is not from 0 to 10**9.
    """
    left = integer("iterations", iterations, 0, 10**9)
    sets, best, traces = feasible_sets(problem.scenario), problem.start, [np.empty(0)]

    def cool(count: int, hot: float, cold: float) -> None:
        nonlocal best, left
        result = schedule(problem.scenario, best)
        unit = typical_cost(result.cost, result.unserved)
        omegas = unit * np.geomspace(hot, cold, min(count, left))
        best, left = run_chain(problem, sets, best, omegas).cache, left - len(omegas)
        traces.append(omegas)  # which now holds the costs

    nodes = problem.scenario.num_nodes
    stretch = max(iterations // 50, 100 * nodes)
    while left:
        cool(stretch, _DESCENT, _DESCENT)
        halfway = np.concatenate(traces)[(iterations - left) // 2]
        if traces[-1][-1] > halfway * (1 - 1e-3):
            break
    each, heat = max(left - stretch, 0) // _COOLINGS, max(1.0, 12 / nodes) ** 0.75
    for hot in heat * np.geomspace(_FIRST, _LAST, _COOLINGS):
        cool(each, hot, min(heat**3 * _COLD, hot))
    cool(left, _DESCENT, _DESCENT)
    return SearchResult(best, iterations, np.concatenate(traces))
