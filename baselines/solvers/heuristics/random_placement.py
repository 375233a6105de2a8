"""A random placement."""

from __future__ import annotations

import numpy as np

from baselines.solvers.feasible_sets import feasible_sets, random_sets
from baselines.solvers.problem import Problem, SearchResult


def random_placement(problem: Problem) -> SearchResult:
    """Let each node take one of its feasible sets, all equally likely.

    Args:
        problem: Only its scenario and generator are read.

    Returns:
        The placement.
    """
    nodes = np.arange(problem.scenario.num_nodes)
    return SearchResult(random_sets(feasible_sets(problem.scenario), nodes, problem.rng), 0)
