"""What every search is given, and what it gives back."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from baselines.solvers.search_state import MOST_NODES, STATE, Walk
from mec_env import Evaluator, Scenario, Schedule
from mec_env.checks import Flags, Floats
from mec_env.compiled import stream_key


class Problem(NamedTuple):
    """Minimise a scenario's objective plus `price` for each GB cached that `start` lacks."""

    scenario: Scenario
    start: Flags
    price: float
    rng: np.random.Generator

    def loading(self, sets: Flags, node: int | slice = slice(None)) -> Floats:
        """What loading each row of `sets` costs: one for each node, or all at one node."""
        return self.price * ((sets & ~self.start[node]) @ self.scenario.service_storage_gb)


class SearchResult(NamedTuple):
    """A search's placement and the objective evaluations that it spent."""

    cache: Flags
    evaluations: int
    trace: Floats | None = None
    bound: float | None = None


def begin_walk(problem: Problem, cache: Flags | None = None) -> tuple[Evaluator, Walk]:
    """A kernel's search state at a placement, by default the problem's start."""
    cache = problem.start if cache is None else cache
    evaluator = Evaluator(problem.scenario)
    states = np.zeros(1, STATE)
    states["price"], states["loading"] = problem.price, problem.loading(cache).sum()
    states["cost"] = states["best_cost"] = evaluator.schedule(cache).objective + states["loading"]
    states["random"] = stream_key(problem.rng)
    proposed, previous = np.zeros((2, MOST_NODES, problem.scenario.num_services), np.bool_)
    movers = np.zeros(MOST_NODES, np.int64)
    return evaluator, Walk(states, problem.start.copy(), cache.copy(), movers, proposed, previous)


def typical_cost(result: Schedule) -> float:
    """A unit of temperature: the services' geometric mean cost, which an overload barely moves.

    A service that is nearly free would drag it to 0, so it counts as a share of the others' mean.
    """
    costs, served = result.cost[result.cost > 0], result.cost[result.unserved == 0]
    floor = served.sum() / max(len(served), 1) / 30
    return float(np.exp(np.log(np.maximum(costs, floor)).mean())) if len(costs) else 1e-12
