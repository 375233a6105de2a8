"""Greedy, random and best-response placements."""

from __future__ import annotations

import numpy as np

from baselines.search.problem import Found, Problem
from baselines.search.sets import candidate_sets, feasible_sets, random_sets
from mec_env import Evaluator, Scenario
from mec_env.checks import Flags, Floats, integer
from mec_env.formulas import room_of


def greedy(problem: Problem) -> Found:
    """Each node takes services by its own popularity order, skipping those that do not fit."""
    return Found(fill_by_rank(problem.scenario, problem.scenario.arrivals), 0)


def fill_by_rank(
    scenario: Scenario, scores: Floats, most: float = np.inf, wanted: Flags | None = None
) -> Flags:
    """Each node takes up to `most` wanted services by falling score, skipping any too large."""
    cache, room = np.zeros(scenario.shape, np.bool_), room_of(scenario)
    nodes = np.arange(scenario.num_nodes)
    for services in np.argsort(-scores, axis=1, kind="stable").T:
        sizes = scenario.service_storage_gb[services]
        taken = (sizes <= room) & (cache.sum(axis=1) < most)
        cache[nodes, services] = taken = taken & (wanted is None or wanted[nodes, services])
        room = room - sizes * taken
    return cache


def random_placement(problem: Problem) -> Found:
    """Each node takes one of its feasible sets, all equally likely."""
    nodes = np.arange(problem.scenario.num_nodes)
    return Found(random_sets(feasible_sets(problem.scenario), nodes, problem.rng), 0)


def best_response(problem: Problem, rounds: int = 100) -> Found:
    """Nodes take turns to pick the set that is best given the others', until none changes."""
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
    return Found(cache, evaluations)
