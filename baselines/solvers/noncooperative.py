"""The paper's Non-cooperation baseline."""

from __future__ import annotations

from baselines.solvers.ice.paper import ITERATIONS, OMEGA, ice
from baselines.solvers.problem import Problem, SearchResult


def noncooperative(
    problem: Problem, omega: float = OMEGA, iterations: int = ITERATIONS
) -> SearchResult:
    """ICE on the same nodes with no links, so that each serves only its own tasks."""
    return ice(problem._replace(scenario=problem.scenario.replace(links="none")), omega, iterations)
