"""The `planner`: simulated annealing, with a method for each kind of topology.

A move from `moves` is accepted with probability min(1, exp(-rise / temperature)), the Metropolis
rule, and the temperature falls geometrically. On a dense network that is done here, with every
move scored by the scheduler. Other networks go to `sparse_planner` or `no_links`.
"""

from __future__ import annotations

import math

from baselines.solvers.annealing.moves import propose
from baselines.solvers.annealing.no_links import plan_without_links
from baselines.solvers.annealing.sparse_planner import connected_components, plan_sparse
from baselines.solvers.interruptible import batches
from baselines.solvers.problem import Problem, SearchResult
from baselines.solvers.search_state import SearchState, start_cooling, start_search, try_move
from baselines.solvers.temperature import typical_cost
from mec_env import Scenario
from mec_env.checks import Flags, integer
from mec_env.compiled import Worlds, kernel, uniform, view

MOVES = 120_000
# Temperatures in units of a typical service's cost, tuned on the training split.
_HOT, _WARM, _COLD = 0.08, 0.02, 0.004
_POLISH = 0.01, 0.0003
_MOVES_PER_CELL = 500  # in one cooling; a larger budget buys more of them
_LARGEST_GROUP = 24  # nodes that are all linked; in more, a local move is no quicker


@kernel
def _run_moves(worlds: Worlds, state: SearchState, first: int, last: int) -> None:
    world, scalars = view(worlds, 0), state.scalars[0]
    for move in range(first, last):
        if move % 64 == 0:
            scalars["unit"] = typical_cost(world.services["cost"], world.services["unserved"])
        count = propose(world, state)
        if count > 0:
            temperature = scalars["unit"] * scalars["temperature"]
            try_move(world, state, count, -temperature * math.log(1.0 - uniform(scalars)))
        scalars["temperature"] *= scalars["cooling"]


def _anneal(worlds: Worlds, state: SearchState, moves: int, hot: float, cold: float) -> None:
    """Try `moves` moves while cooling; temperatures are in units of a typical service's cost."""
    start_cooling(state, moves, hot, cold)
    for first, last in batches(moves):
        _run_moves(worlds, state, first, last)


def _is_sparse(scenario: Scenario) -> bool:
    """Whether tasks stay among neighbours, and nodes are not all in a few large groups."""
    first, last, _, grouped = scenario.neighbours
    largest = int((last - first).max())
    apart = largest < scenario.num_nodes and largest <= _LARGEST_GROUP
    return (apart and largest == 1) or (scenario.routing == "exact" and (apart or not grouped))


def _dense_moves(scenario: Scenario) -> int:
    return min(max(MOVES, 300 * scenario.cells), 2_000_000)


def default_moves(scenario: Scenario) -> int:
    """The planner's default budget.

    Args:
        scenario: The instance.

    Returns:
        At least 120,000 moves. A larger instance gets more; a sparse one gets fewer where nodes
        have many links, which makes a move slow.
    """
    first, last, _, _ = scenario.neighbours
    if not _is_sparse(scenario):
        return _dense_moves(scenario)
    slowness = max(float((last - first).mean()) / 8, 1.0) ** 1.5
    sizes = map(len, connected_components(scenario))
    moves = sum(size * min(2_500 * size, 30_000) for size in sizes)
    return max(MOVES, int(moves / slowness))


def improve(problem: Problem, moves: int | None, cache: Flags | None = None) -> SearchResult:
    """Anneal a sparse network by regions; a dense one several times over, and then once cold.

    Args:
        problem: What to minimise.
        moves: About how many moves to spend, or None for the default.
        cache: (N, S) a good placement to begin at, with a low temperature. By default the
            problem's start, with a high one.

    Returns:
        The best placement that was seen.
    """
    if _is_sparse(problem.scenario):
        budget = default_moves(problem.scenario) if moves is None else moves
        if found := plan_sparse(problem, budget, cache):
            return found
    moves = _dense_moves(problem.scenario) if moves is None else moves
    polish = moves // 8
    coolings = max(1, (moves - polish) // (_MOVES_PER_CELL * problem.scenario.cells))
    evaluator, state = start_search(problem, cache)
    for cooling in range(coolings):
        hot = _HOT if cache is None or cooling else _WARM * min(1.0, 12 / len(cache))
        _anneal(evaluator.worlds, state, (moves - polish) // coolings, hot, min(_COLD, hot / 4))
    evaluator, polished = start_search(problem, state.best)
    _anneal(evaluator.worlds, polished, polish, *_POLISH)
    evaluations = state.scalars["evaluations"] + polished.scalars["evaluations"]
    return SearchResult(polished.best, evaluations.item())


def planner(problem: Problem, moves: int | None = None) -> SearchResult:
    """Search by simulated annealing. A network with no links is solved exactly, if that is quick.

    Args:
        problem: What to minimise.
        moves: About how many moves to spend. By default 120,000 or more, by the instance's size.

    Returns:
        The best placement that was seen.

    Raises:
        InputError: If `moves` is not from 0 to 10**12.
    """
    first, last, _, _ = problem.scenario.neighbours
    moves = None if moves is None else integer("moves", moves, 0, 10**12)
    if (last - first).max() == 1 and (
        found := plan_without_links(problem, MOVES if moves is None else moves)
    ):
        return found
    return improve(problem, moves)
