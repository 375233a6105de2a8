"""Simulated annealing."""

from __future__ import annotations

import math

from baselines.planner.moves import propose
from baselines.planner.regions import plan_by_regions
from baselines.search.problem import Found, Problem, begin_walk
from baselines.search.walk import Walk, try_move
from mec_env.checks import integer
from mec_env.compiled import World, Worlds, helper, kernel, uniform, view

MOVES = 120_000
# Temperatures in units of a typical service's cost, tuned on the training split.
_HOT, _COLD = 0.08, 0.004
_POLISH = 0.01, 0.0003
_MOVES_PER_CELL = 500  # in one cooling; a larger budget buys more of them


@helper
def _typical_cost(world: World) -> float:
    """The geometric mean of the services' costs, which one overloaded service barely moves."""
    logs, count = 0.0, 0
    for service in range(len(world.services)):
        if world.services[service]["cost"] > 0.0:
            logs += math.log(world.services[service]["cost"])
            count += 1
    return math.exp(logs / max(count, 1))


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


def planner(problem: Problem, moves: int | None = None) -> Found:
    """Anneal by regions where moves are local; otherwise several times over, and then polish."""
    scenario = problem.scenario
    given = None if moves is None else integer("moves", moves, 0, 10**12)
    if scenario.routing == "exact" and not scenario.neighbours.grouped:
        # Local moves are cheap, and a larger network needs more of them for each node.
        nodes = scenario.num_nodes
        local = max(MOVES, nodes * min(400 * nodes, 40_000)) if given is None else given
        if found := plan_by_regions(problem, local):
            return found
    moves = MOVES if given is None else given
    polish = moves // 8
    coolings = max(1, (moves - polish) // (_MOVES_PER_CELL * problem.scenario.cells))
    evaluator, walk = begin_walk(problem)
    for _ in range(coolings):
        _anneal(evaluator.worlds, walk, (moves - polish) // coolings, _HOT, _COLD)
    evaluator, last = begin_walk(problem, walk.best)
    _anneal(evaluator.worlds, last, polish, *_POLISH)
    return Found(last.best, sum(one.states["evaluations"].item() for one in (walk, last)))
