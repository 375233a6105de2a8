"""Simulated annealing."""

from __future__ import annotations

import math

from baselines.solvers.annealing.moves import propose
from baselines.solvers.annealing.no_links import plan_alone
from baselines.solvers.annealing.sparse_planner import parts_of, plan_by_regions
from baselines.solvers.problem import Problem, SearchResult, begin_walk
from baselines.solvers.search_state import Walk, try_move
from mec_env import Scenario
from mec_env.checks import Flags, integer
from mec_env.compiled import World, Worlds, helper, kernel, uniform, view

MOVES = 120_000
# Temperatures in units of a typical service's cost, tuned on the training split.
_HOT, _WARM, _COLD = 0.08, 0.02, 0.004
_POLISH = 0.01, 0.0003
_MOVES_PER_CELL = 500  # in one cooling; a larger budget buys more of them
_LARGEST_GROUP = 24  # nodes that are all linked; in more, a local move is no quicker


@helper
def _typical_cost(world: World) -> float:
    """`search.problem.typical_cost` of the world's placement."""
    served, logs, count, costly = 0.0, 0.0, 0, 0
    for service in world.services:
        served += service["cost"] * (service["unserved"] == 0.0)
        count += service["unserved"] == 0.0
    for service in world.services:
        if service["cost"] > 0.0:
            logs += math.log(max(service["cost"], served / max(count, 1) / 30))
            costly += 1
    return math.exp(logs / max(costly, 1))


@kernel
def _anneal(worlds: Worlds, walk: Walk, moves: int, hot: float, cold: float) -> None:
    """Try `moves` moves while cooling; temperatures are in units of a typical service's cost."""
    world, state = view(worlds, 0), walk.states[0]
    temperature, cooling, unit = hot, (cold / hot) ** (1.0 / max(moves, 1)), 0.0
    for move in range(moves):
        if move % 64 == 0:
            unit = _typical_cost(world)
        count = propose(world, walk)
        if count > 0:
            try_move(world, walk, count, -unit * temperature * math.log(1.0 - uniform(state)))
        temperature *= cooling


def _is_sparse(scenario: Scenario) -> bool:
    """Whether tasks stay among neighbours, and nodes are not all in a few large groups."""
    first, last, _, grouped = scenario.neighbours
    largest = int((last - first).max())
    apart = largest < scenario.num_nodes and largest <= _LARGEST_GROUP
    return (apart and largest == 1) or (scenario.routing == "exact" and (apart or not grouped))


def _dense_moves(scenario: Scenario) -> int:
    return min(max(MOVES, 300 * scenario.cells), 2_000_000)


def default_moves(scenario: Scenario) -> int:
    """More for a larger instance; but fewer where nodes have many links, which makes moves slow."""
    first, last, _, _ = scenario.neighbours
    if not _is_sparse(scenario):
        return _dense_moves(scenario)
    slowness = max(float((last - first).mean()) / 8, 1.0) ** 1.5
    moves = sum(len(part) * min(2_500 * len(part), 30_000) for part in parts_of(scenario))
    return max(MOVES, int(moves / slowness))


def improve(problem: Problem, moves: int | None, cache: Flags | None = None) -> SearchResult:
    """Anneal by regions where moves are local; otherwise several times over, and then polish.

    A `cache` to begin from is taken to be good, so the first cooling starts from a low heat.
    """
    if _is_sparse(problem.scenario):
        local = default_moves(problem.scenario) if moves is None else moves
        if found := plan_by_regions(problem, local, cache):
            return found
    moves = _dense_moves(problem.scenario) if moves is None else moves
    polish = moves // 8
    coolings = max(1, (moves - polish) // (_MOVES_PER_CELL * problem.scenario.cells))
    evaluator, walk = begin_walk(problem, cache)
    for cooling in range(coolings):
        hot = _HOT if cache is None or cooling else _WARM * min(1.0, 12 / len(cache))
        _anneal(evaluator.worlds, walk, (moves - polish) // coolings, hot, min(_COLD, hot / 4))
    evaluator, last = begin_walk(problem, walk.best)
    _anneal(evaluator.worlds, last, polish, *_POLISH)
    return SearchResult(last.best, sum(one.states["evaluations"].item() for one in (walk, last)))


def planner(problem: Problem, moves: int | None = None) -> SearchResult:
    """The optimum where no nodes are linked; otherwise what annealing finds in `moves` moves."""
    first, last, _, _ = problem.scenario.neighbours
    moves = None if moves is None else integer("moves", moves, 0, 10**12)
    if (last - first).max() == 1 and (
        found := plan_alone(problem, MOVES if moves is None else moves)
    ):
        return found
    return improve(problem, moves)
