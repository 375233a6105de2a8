"""The static baseline of the online task: one placement, chosen from the past and then kept.

It is a sample average approximation over a few candidates. Each is planned for the past's mean
demand plus k standard deviations, and the one with the least mean cost on past slots is kept.
Any search becomes this baseline with the option `fixed=true`.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from baselines.solution import known_demand
from baselines.solvers.problem import Problem, SearchResult
from mec_env import Evaluator

_SETTLED_AFTER = 24  # slots on record; until then, it is planned again in each slot
_SAMPLES = 48  # past slots on which its candidates are scored
_SPREADS = (0.0, 0.5, 1.0, 1.5)  # the values of k


def from_the_past(problem: Problem, search: Callable[[Problem], SearchResult]) -> SearchResult:
    """Keep the placement, or while the record is short, choose one.

    Args:
        problem: Its scenario is what `Scenario.before` gives.
        search: What plans each candidate.

    Returns:
        The placement for the coming slot.
    """
    scenario = problem.scenario
    if scenario.past_slots > _SETTLED_AFTER and problem.start.any():
        return SearchResult(problem.start, 0)
    past, price = known_demand(scenario), problem.price / _SETTLED_AFTER
    demands = [past.mean(axis=0) + spread * past.std(axis=0) for spread in _SPREADS]
    problem = problem._replace(price=price)
    found = [search(problem._replace(scenario=scenario.with_demand(one))) for one in demands]
    picks = np.unique(np.linspace(0, len(past) - 1, _SAMPLES).round().astype(int))
    samples = [Evaluator(scenario.with_demand(past[slot])) for slot in picks]
    costs = [
        np.mean([sample.schedule(one.cache).objective for sample in samples])
        + problem.loading(one.cache).sum()
        for one in found
    ]
    spent = sum(one.evaluations for one in found) + len(found) * len(samples)
    return SearchResult(found[np.argmin(costs)].cache, spent)
