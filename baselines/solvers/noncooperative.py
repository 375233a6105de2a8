"""The paper's Non-cooperation baseline."""

from __future__ import annotations

from baselines.solvers.ice.paper import ITERATIONS, OMEGA, ice
from baselines.solvers.problem import Problem, SearchResult


def noncooperative(
    problem: Problem, omega: float = OMEGA, iterations: int = ITERATIONS
) -> SearchResult:
    """Run ICE on the same nodes with no links, so that each serves only its own tasks.

    Args:
        problem: What to minimise, once its links are removed.
        omega: ICE's temperature, in units of the objective.
        iterations: The number of proposals.

    Returns:
        The best placement, and the chain's cost after each iteration.

    Raises:
        InputError: If `omega` is not above 0, or `iterations` is not from 0 to 10**9.
    """
    return ice(problem._replace(scenario=problem.scenario.replace(links="none")), omega, iterations)
