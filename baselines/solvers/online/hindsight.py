"""The offline plan for a whole trace, which sees the future: the yardstick of regret.

Given some candidate placements for each slot, the cheapest sequence is a shortest path, which
dynamic programming (the Viterbi algorithm) finds:

    V[t, c] = cost[t, c] + min over b of (V[t-1, b] + the cost of loading c after b)

The planner supplies the candidates, and block coordinate descent over the nodes improves the path.
It is a heuristic, so its cost is no lower bound.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from baselines.solution import slots_of
from baselines.solvers.annealing.planner import planner
from baselines.solvers.feasible_sets import candidate_sets
from baselines.solvers.problem import Problem, SearchResult
from mec_env import Evaluator, Scenario
from mec_env.checks import Flags, Floats, integer

_MOVES_PER_CELL = 30  # of one search; more rounds gain more than more moves
_NEAR = 3  # a slot may take the placements of slots this far away


def cheapest_path(
    choices: Sequence[Flags], costs: Sequence[Floats], prices: Floats, start: Flags
) -> Flags:
    """Choose one candidate in each slot, with the least sum of costs and loading.

    Args:
        choices: For each slot, (K, ...) candidates: placements, or one node's sets.
        costs: For each slot, their (K,) objectives.
        prices: The cost of loading each entry of a candidate.
        start: What is cached before the first slot.

    Returns:
        (slots, ...) the chosen candidates.
    """
    last, total, came_from = start.reshape(1, -1), np.zeros(1), []
    for chosen, cost in zip(choices, costs, strict=True):
        flags = chosen.reshape(len(chosen), -1)
        routes = total[:, None] + (~last * prices.ravel()) @ flags.T.astype(np.float64)
        came_from.append(routes.argmin(axis=0))
        last, total = flags, routes.min(axis=0) + cost
    index, path = total.argmin(), []
    for chosen, previous in zip(choices[::-1], came_from[::-1], strict=True):
        path.append(chosen[index])
        index = previous[index]
    return np.array(path[::-1])


class _PathSearch:
    """A trace's slots, and three ways to find (slots, N, S) placements for them."""

    def __init__(self, problem: Problem, moves: int) -> None:
        self.problem, self.moves, self.evaluations = problem, moves, 0
        self.slots = [Evaluator(slot) for slot in slots_of(problem.scenario)]
        self.prices = problem.price * problem.scenario.service_storage_gb

    def plan(self, scenario: Scenario, start: Flags, share: float, moves: int) -> Flags:
        """The planner's placement for some demand that bears a share of the price."""
        problem = Problem(scenario, start, share * self.problem.price, self.problem.rng)
        found = planner(problem, moves)
        self.evaluations += found.evaluations
        return found.cache

    def in_blocks(self, length: int) -> Flags:
        """A placement for the mean demand of each block of slots."""
        path, scenario = [self.problem.start], self.problem.scenario
        for first in range(0, len(self.slots), length):
            block = [slot.scenario.arrivals for slot in self.slots[first : first + length]]
            mean = scenario.with_demand(np.mean(block, axis=0))
            path += [self.plan(mean, path[-1], 0.5 / len(block), self.moves)] * len(block)
        return np.array(path[1:])

    def from_neighbours(self, path: Flags, side: int) -> Flags:
        """Each slot planned again, from the placement of the slot before or after it."""
        starts = path[np.clip(np.arange(len(path)) + side, 0, len(path) - 1)]
        pairs = zip(self.slots, starts, strict=True)
        return np.array([self.plan(s.scenario, start, 0.5, self.moves // 2) for s, start in pairs])

    def splice(self, paths: list[Flags]) -> Flags:
        """The cheapest way through the placements that some paths have in or near each slot."""
        choices, costs, stacked = [], [], np.stack(paths, axis=1)
        for index, slot in enumerate(self.slots):
            near = stacked[max(index - _NEAR, 0) : index + _NEAR + 1].reshape(
                -1, *paths[0][0].shape
            )
            choices.append(np.array(list({cache.tobytes(): cache for cache in near}.values())))
            costs.append(np.array([slot.schedule(cache).objective for cache in choices[-1]]))
        self.evaluations += sum(map(len, costs))
        prices = np.tile(self.prices, self.problem.scenario.num_nodes)
        return cheapest_path(choices, costs, prices, self.problem.start)

    def best_responses(self, path: Flags) -> Flags:
        """Give each node in turn its best sets over the whole trace, given the others'."""
        path = path.copy()
        for node in range(path.shape[1]):
            choices, costs = [], []
            for index, slot in enumerate(self.slots):
                near = path[max(index - _NEAR, 0) : index + _NEAR + 1, node]
                sets = candidate_sets(slot.scenario, node, path[index, node])
                choices.append(np.concatenate([near, sets]))
                slot.schedule(path[index])
                costs.append(slot.what_if(node, choices[-1]))
            self.evaluations += sum(map(len, costs))
            path[:, node] = cheapest_path(choices, costs, self.prices, self.problem.start[node])
        return path


def hindsight(problem: Problem, moves: int | None = None, rounds: int = 3) -> SearchResult:
    """Plan the whole trace, knowing every slot.

    It plans for blocks of 1, 3, 9, ... slots and splices those plans. Each round then plans every
    slot again from its neighbours, splices, and lets each node choose its best sets over time.

    Args:
        problem: Its scenario has the trace.
        moves: The planner's moves in each of its searches. Default: 30 * N * S.
        rounds: The rounds of improvement.

    Returns:
        A result whose `cache` has shape (slots, N, S).
    """
    default = _MOVES_PER_CELL * problem.scenario.cells
    search = _PathSearch(problem, default if moves is None else integer("moves", moves, 0, 10**12))
    lengths, rounds = [1], integer("rounds", rounds)
    while lengths[-1] < len(search.slots):
        lengths.append(3 * lengths[-1])
    path = search.splice([search.in_blocks(length) for length in lengths])
    for _ in range(rounds):
        path = search.splice([path, *(search.from_neighbours(path, side) for side in (-1, 1))])
        path = search.best_responses(path)
    return SearchResult(path, search.evaluations)
