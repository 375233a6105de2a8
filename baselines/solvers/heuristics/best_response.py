"""Best-response dynamics, which is coordinate descent with a node as the coordinate."""

from __future__ import annotations

import numpy as np

from baselines.solvers.feasible_sets import candidate_sets
from baselines.solvers.problem import Problem, SearchResult
from mec_env import Evaluator
from mec_env.checks import integer


def best_response(problem: Problem, rounds: int = 100) -> SearchResult:
    """Let nodes take turns to pick the set that is best given the others', until none changes.

    Args:
        problem: What to minimise.
        rounds: The most turns that a node gets.

    Returns:
        The last placement.

    Raises:
        InputError: If `rounds` is under 1.
    """
    evaluator, cache, evaluations = Evaluator(problem.scenario), problem.start.copy(), 0
    objective = evaluator.schedule(cache).objective
    for _ in range(integer("rounds", rounds, 1)):
        before = cache.copy()
        for node in range(len(cache)):
            sets = candidate_sets(problem.scenario, node, cache[node])
            costs = evaluator.what_if(node, sets) + problem.loading(sets, node)
            evaluations += len(sets)
            current = objective + problem.loading(cache[node], node)
            if costs.min(initial=np.inf) < current * (1 - 1e-9):
                cache[node] = sets[costs.argmin()]
                objective = evaluator.schedule(cache).objective
        if (cache == before).all():
            break
    return SearchResult(cache, evaluations)
