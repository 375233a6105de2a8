"""Least recently used and least frequently used: each node goes by its own past requests."""

from __future__ import annotations

import numpy as np

from baselines.solution import known_demand
from baselines.solvers.greedy import fill_by_rank
from baselines.solvers.problem import Problem, SearchResult
from mec_env.checks import integer, number


def lfu(problem: Problem, most: int = 2, memory: float = 1.0) -> SearchResult:
    """Let each node keep the services that had the most requests.

    Args:
        problem: Its scenario holds the past, as `Scenario.before` gives it.
        most: The most services on one node.
        memory: From 0 to 1, what each slot multiplies the earlier counts by.

    Returns:
        The placement.

    Raises:
        InputError: If `most` is under 1, or `memory` is out of range.
    """
    past = known_demand(problem.scenario)
    weights = number("memory", memory, high=1.0) ** np.arange(len(past))[::-1]
    counts = np.tensordot(weights, past, 1)
    return SearchResult(
        fill_by_rank(problem.scenario, counts, integer("most", most, 1), counts > 0), 0
    )


def lru(problem: Problem, most: int = 2) -> SearchResult:
    """Let each node keep the services that were asked for last.

    A trace holds rates and no order of requests. So the time since each service's last request is
    drawn, as in a Poisson stream with the past slots' rates.

    Args:
        problem: Its scenario holds the past, as `Scenario.before` gives it.
        most: The most services on one node.

    Returns:
        The placement.

    Raises:
        InputError: If `most` is under 1.
    """
    scenario = problem.scenario
    expected = known_demand(scenario)[::-1] * (86_400 / scenario.slots_per_day)  # the latest first
    draws, total = problem.rng.exponential(size=scenario.shape), expected.cumsum(axis=0)
    # The last request lies where the expected number, summed backwards, reaches the draw.
    passed = (draws - (total - expected)) / np.maximum(expected, 1e-100)
    ages = passed.clip(0.0, 1.0).sum(axis=0)
    return SearchResult(
        fill_by_rank(scenario, -ages, integer("most", most, 1), total[-1] > draws), 0
    )
