"""The paper's Greedy baseline."""

from __future__ import annotations

import numpy as np

from baselines.solvers.problem import Problem, SearchResult
from mec_env import Scenario
from mec_env.checks import Flags, Floats
from mec_env.formulas import room_of


def greedy(problem: Problem) -> SearchResult:
    """Each node takes services by its own popularity order, skipping those that do not fit."""
    return SearchResult(fill_by_rank(problem.scenario, problem.scenario.arrivals), 0)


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
