"""The paper's Greedy baseline: each node caches what is most popular at it."""

from __future__ import annotations

import numpy as np

from baselines.solvers.problem import Problem, SearchResult
from mec_env import Scenario
from mec_env.checks import Flags, Floats
from mec_env.formulas import room_of


def greedy(problem: Problem) -> SearchResult:
    """Let each node take services by falling arrival rate, skipping those that do not fit.

    Args:
        problem: Only its scenario is read.

    Returns:
        The placement, for which no objective is evaluated.
    """
    return SearchResult(fill_by_rank(problem.scenario, problem.scenario.arrivals), 0)


def fill_by_rank(
    scenario: Scenario, scores: Floats, most: float = np.inf, wanted: Flags | None = None
) -> Flags:
    """Let each node take services by falling score, skipping those that do not fit.

    Args:
        scenario: The instance.
        scores: (N, S) each service's score at each node. On a tie the lower index comes first.
        most: The most services on one node.
        wanted: (N, S) the services that may be taken. By default all.

    Returns:
        (N, S) the placement.
    """
    cache, room = np.zeros(scenario.shape, np.bool_), room_of(scenario)
    nodes = np.arange(scenario.num_nodes)
    for services in np.argsort(-scores, axis=1, kind="stable").T:
        sizes = scenario.service_storage_gb[services]
        taken = (sizes <= room) & (cache.sum(axis=1) < most)
        cache[nodes, services] = taken = taken & (wanted is None or wanted[nodes, services])
        room = room - sizes * taken
    return cache
