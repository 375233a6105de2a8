"""The planner on a sparse network: cool each connected part, then its regions one by one.

A large network is never at its best everywhere at once. So a region is heated and cooled alone,
and keeps what it finds only if that is better.
"""

from __future__ import annotations

import numpy as np

from baselines.planner.local import anneal_region, cloud_marginals, new_forest, plant
from baselines.search.problem import Found, Problem, begin_walk, typical_cost
from mec_env import Scenario

# Temperatures are in units of a node's share of the cost. All were tuned on the validation split.
_HOT, _COLD, _FROZEN = 0.25, 0.03, 0.003
_REGION, _MOVES_PER_NODE = 14, 1_500  # a region's nodes, and the moves for each in one cooling
_WHOLE, _DESCENT = 0.6, 0.02  # shares of the moves: for cooling a large part whole; at both ends
_DRIFT = 1.02  # the most that a node's tasks may multiply the cloud's price by


def around(scenario: Scenario, centre: int, most: int) -> list[int]:
    """Up to `most` nodes, by their number of links from a centre."""
    found, seen = [centre], {centre}
    for node in found:
        if len(found) >= most:
            break
        found += (
            new := [other for other in scenario.neighbourhood(node).tolist() if other not in seen]
        )
        seen.update(new)
    return found[:most]


def parts_of(scenario: Scenario) -> list[list[int]]:
    """The nodes of each connected part."""
    parts, left = [], set(range(scenario.num_nodes))
    for node in range(scenario.num_nodes):
        if node in left:
            parts.append(around(scenario, node, scenario.num_nodes))
            left.difference_update(parts[-1])
    return parts


class _Search:
    """A walk with its flows, and the best placement by the scheduler's own count."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.forest = problem, new_forest(problem.scenario)
        self.evaluator, self.walk = begin_walk(problem)
        self.best, self.best_cost = problem.start, np.inf
        self._inside = np.zeros(problem.scenario.num_nodes, np.bool_)
        self.score()

    def score(self) -> None:
        """Schedule the placement, and take the cloud's prices and the unit of heat from that."""
        cache = self.evaluator.cache
        self.result = result = self.evaluator.schedule(cache)
        if (cost := result.objective + self.problem.loading(cache).sum()) < self.best_cost:
            self.best, self.best_cost = cache, cost
        plant(self.evaluator.worlds, self.walk, self.forest, result)
        self.unit = typical_cost(result) * max(int(np.count_nonzero(result.cost)), 1) / len(cache)
        self._unscored = 0

    def is_local(self) -> bool:
        """Whether the cloud has room for a node's tasks, at nearly the price that it asks now."""
        scenario, loads = self.problem.scenario, self.result.cloud_load
        more = loads + scenario.arrivals.mean(axis=0)
        steady = cloud_marginals(scenario, more) <= _DRIFT * cloud_marginals(scenario, loads)
        return bool(
            ((steady & (more < scenario.cloud_rate - scenario.epsilon)) | (more == 0)).all()
        )

    def cool(self, nodes: list[int], moves: float, hot: float, cold: float) -> None:
        """Anneal some nodes. The whole is scored again once as many have been as it has."""
        self._inside[nodes] = True
        region = np.array(nodes), self._inside, int(moves), hot * self.unit, cold * self.unit
        anneal_region(self.evaluator.worlds, self.walk, self.forest, *region)
        self._inside[nodes] = False
        self._unscored += len(nodes)
        if self._unscored >= len(self._inside):
            self.score()


def plan_by_regions(problem: Problem, moves: int) -> Found | None:
    """Spend about `moves` moves; or give None if a busy cloud link ties all nodes together."""
    scenario, search = problem.scenario, _Search(problem)
    everyone, each = list(range(scenario.num_nodes)), moves / scenario.num_nodes
    for _ in range(2):  # the first begins at the prices of a cloud that has all the tasks
        search.cool(everyone, min(_DESCENT * each / 2, 100) * len(everyone), _FROZEN, _FROZEN)
    if not search.is_local():
        return None
    for part in parts_of(scenario):
        left = (1 - 2 * _DESCENT) * each * len(part)
        if len(part) > _REGION:
            search.cool(part, _WHOLE * left, _HOT, _COLD)
            left *= 1 - _WHOLE
        size = min(len(part), _REGION)
        coolings = max(1, round(left / (_MOVES_PER_NODE * size)))
        for centre in np.resize(problem.rng.permutation(part), coolings).tolist():
            search.cool(around(scenario, centre, size), left / coolings, _HOT, _COLD)
    search.cool(everyone, _DESCENT * moves, _COLD, _FROZEN)
    return Found(search.best, search.walk.states["evaluations"].item())
