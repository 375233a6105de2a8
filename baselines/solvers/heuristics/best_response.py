"""Best-response dynamics: nodes pick their best sets in turn, or all at once with inertia."""

from __future__ import annotations

import numpy as np

from baselines.solvers.feasible_sets import candidate_sets
from baselines.solvers.problem import Problem, SearchResult
from mec_env import Evaluator
from mec_env.checks import Flags, integer, number


def best_response(problem: Problem, rounds: int = 100) -> SearchResult:
    """Let nodes take turns to pick the set that is best given the others', until none changes.

    This is coordinate descent with a node as the coordinate.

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
            cache[node], tried = _best_set(problem, evaluator, objective, node, cache[node])
            evaluations += tried
            if (cache[node] != before[node]).any():
                objective = evaluator.schedule(cache).objective
        if (cache == before).all():
            break
    return SearchResult(cache, evaluations)


def parallel_best_response(
    problem: Problem, rounds: int = 12, inertia: float = 0.75, final_inertia: float | None = None
) -> SearchResult:
    """Let all nodes at once pick the set that is best given the last round's placement.

    Without inertia, nodes that see the same gap all fill it, and then all leave it again.

    Args:
        problem: What to minimise.
        rounds: How many rounds are played.
        inertia: The chance, from 0 to 1, that a node keeps its set in a round whatever it could
            gain. It is drawn for each node and round.
        final_inertia: If given, that chance moves linearly from `inertia` in the first round to
            this in the last.

    Returns:
        The last round's placement, as for a team of agents, even if an earlier one was better.

    Raises:
        InputError: If `rounds` is under 1, or a chance is not from 0 to 1.
    """
    first = number("inertia", inertia, high=1.0)
    last = first if final_inertia is None else number("final_inertia", final_inertia, high=1.0)
    evaluator, cache, evaluations = Evaluator(problem.scenario), problem.start.copy(), 0
    for chance in np.linspace(first, last, integer("rounds", rounds, 1)):
        objective = evaluator.schedule(cache).objective  # it holds this placement for the round
        for node in np.flatnonzero(problem.rng.random(len(cache)) >= chance).tolist():
            cache[node], tried = _best_set(problem, evaluator, objective, node, cache[node])
            evaluations += tried
    return SearchResult(cache, evaluations)


def _best_set(
    problem: Problem, evaluator: Evaluator, objective: float, node: int, current: Flags
) -> tuple[Flags, int]:
    """A node's best response to the evaluator's placement, and the number of sets tried.

    `objective` is that placement's, and `current` the node's set in it, which wins a tie.
    """
    sets = candidate_sets(problem.scenario, node, current)
    costs = evaluator.what_if(node, sets) + problem.loading(sets, node)
    gains = costs.min(initial=np.inf) < (objective + problem.loading(current, node)) * (1 - 1e-9)
    return sets[costs.argmin()] if gains else current, len(sets)
