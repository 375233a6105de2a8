"""One placement from the past."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from baselines.solution import known_demand
from baselines.solvers.problem import Problem, SearchResult
from mec_env import Evaluator

SETTLES = 24  # with fewer slots than this on record, it is made again in each slot
_JUDGES = 48  # past slots on which its candidates are scored
_SPREADS = (0.0, 0.5, 1.0, 1.5)


def from_the_past(problem: Problem, search: Callable[[Problem], SearchResult]) -> SearchResult:
    """Search for the past's mean demand plus some of its spread; keep the cheapest on the past."""
    scenario = problem.scenario
    if scenario.past_slots > SETTLES and problem.start.any():
        return SearchResult(problem.start, 0)
    past, price = known_demand(scenario), problem.price / SETTLES
    demands = [past.mean(axis=0) + spread * past.std(axis=0) for spread in _SPREADS]
    problem = problem._replace(price=price)
    found = [search(problem._replace(scenario=scenario.with_demand(one))) for one in demands]
    picks = np.unique(np.linspace(0, len(past) - 1, _JUDGES).round().astype(int))
    judges = [Evaluator(scenario.with_demand(past[slot])) for slot in picks]
    costs = [
        np.mean([judge.schedule(one.cache).objective for judge in judges])
        + problem.loading(one.cache).sum()
        for one in found
    ]
    spent = sum(one.evaluations for one in found) + len(found) * len(judges)
    return SearchResult(found[np.argmin(costs)].cache, spent)
