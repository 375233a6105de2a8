"""The planner on a sparse network: sketch the whole, then settle each connected part by regions.

A large network is never at its best everywhere at once. So a region is heated and cooled alone,
and keeps what it finds only if that is better.
"""

from __future__ import annotations

import numpy as np

from baselines.solvers.annealing.region_annealing import (
    anneal_region,
    cloud_marginals,
    new_forest,
    own_lists,
    plant,
)
from baselines.solvers.annealing.surrogate_routing import anneal_sketch, new_sketch
from baselines.solvers.problem import Problem, SearchResult, begin_walk, typical_cost
from mec_env import Scenario
from mec_env.checks import Flags

# Temperatures are in units of a node's share of the cost. All were tuned on the validation split.
_HOT, _SKETCH_HOT, _WARM, _COLD, _FROZEN = 0.25, 0.16, 0.07, 0.04, 0.003
_REGION, _MOVES_PER_NODE = 14, 800  # a region's nodes, and the moves for each in one cooling
_SKETCH, _LARGE = 0.8, 40  # the sketch's share of the moves, where a part has that many nodes
_DESCENT, _SETTLING = 30, 3_000  # the most moves for each node: before the sketch, and after it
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

    def __init__(self, problem: Problem, cache: Flags | None = None) -> None:
        self.problem, self._inside = problem, np.zeros(problem.scenario.num_nodes, np.bool_)
        self.evaluator, self.walk = begin_walk(problem, cache)
        self.worlds = own_lists(self.evaluator.worlds)
        self.forest = new_forest(self.worlds)
        self.best, self.best_cost = problem.start, np.inf
        self.score()

    def score(self) -> None:
        """Schedule the placement, and take the cloud's prices and the unit of heat from that."""
        cache = self.evaluator.cache
        self.result = result = self.evaluator.schedule(cache)
        self.walk.states["loading"] = loading = self.problem.loading(cache).sum()
        if result.objective + loading < self.best_cost:
            self.best, self.best_cost = cache, result.objective + loading
        self.unit = typical_cost(result) * max(int(np.count_nonzero(result.cost)), 1) / len(cache)
        self._planted, self._unscored = False, 0

    def is_local(self) -> bool:
        """Whether the cloud has room for a node's tasks, at nearly the price that it asks now."""
        scenario, loads = self.problem.scenario, self.result.cloud_load
        more = loads + scenario.arrivals.mean(axis=0)
        steady = cloud_marginals(scenario, more) <= _DRIFT * cloud_marginals(scenario, loads)
        return bool(
            ((steady & (more < scenario.cloud_rate - scenario.epsilon)) | (more == 0)).all()
        )

    def sketch(self, moves: float, hot: float, cold: float) -> None:
        """Anneal all nodes on the rough model. A cloud link counts as at most half full."""
        scenario = self.problem.scenario
        loads = np.minimum(self.result.cloud_load, scenario.cloud_rate / 2)
        sketch = new_sketch(self.worlds, cloud_marginals(scenario, loads))
        anneal_sketch(self.worlds, self.walk, sketch, int(moves), hot * self.unit, cold * self.unit)
        self.score()

    def cool(self, nodes: list[int], moves: float, hot: float, cold: float) -> None:
        """Anneal some nodes. The whole is scored again once as many have been as it has."""
        if not self._planted:
            plant(self.worlds, self.walk, self.forest, self.result)
        self._inside[nodes], self._planted = True, True
        region = np.array(nodes), self._inside, int(moves), hot * self.unit, cold * self.unit
        anneal_region(self.worlds, self.walk, self.forest, *region)
        self._inside[nodes] = False
        self._unscored += len(nodes)
        if self._unscored >= len(self._inside):
            self.score()


def plan_by_regions(
    problem: Problem, moves: int, cache: Flags | None = None
) -> SearchResult | None:
    """Spend about `moves` moves; or give None if a busy cloud link ties all nodes together.

    A `cache` to begin from is taken to be good, and is only warmed.
    """
    scenario, search = problem.scenario, _Search(problem, cache)
    nodes, parts = scenario.num_nodes, parts_of(scenario)
    each = moves / nodes
    if cache is None:  # to learn the scale of the costs
        search.sketch(min(each / 4, _DESCENT) * nodes, 1e-9, 1e-9)
        each -= min(each / 4, _DESCENT)
    if not search.is_local():
        return None
    sketched = each * _SKETCH * min(max(map(len, parts)) / _LARGE, 1.0)
    search.sketch(sketched * nodes, _SKETCH_HOT if cache is None else _WARM, _COLD)
    settled = min(each - sketched, _SETTLING if sketched > each / 2 else _SETTLING / 6)
    for part in parts:
        search.cool(part, settled * len(part), _COLD, _FROZEN)
    if (left := each - sketched - settled) > 0:
        for part in parts:
            size = min(len(part), _REGION)
            coolings = max(1, round(left * len(part) / (_MOVES_PER_NODE * size)))
            for centre in np.resize(problem.rng.permutation(part), coolings).tolist():
                region = around(scenario, centre, size)
                search.cool(region, 0.97 * left * len(part) / coolings, _HOT, 0.75 * _COLD)
        search.score()
        search.cool(list(range(nodes)), 0.03 * left * nodes, _COLD / 2, _FROZEN)
    return SearchResult(search.best, search.walk.states["evaluations"].item())
