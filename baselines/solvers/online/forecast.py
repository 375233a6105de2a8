"""A plain forecaster with the planner."""

from __future__ import annotations

import numpy as np

from baselines.solution import known_demand
from baselines.solvers.annealing.planner import planner
from baselines.solvers.problem import Problem, SearchResult
from mec_env import Scenario
from mec_env.checks import Floats, integer, number

MOVES_PER_CELL = 100  # of a slot's search, by default
_LONGEST = 2_000  # slots that the fit looks back
_SMOOTHED = 24  # slots that the level is made of


def predict(
    scenario: Scenario,
    slots: int,
    persistence: float,
    smoothing: float,
    harmonics: int,
    period: float,
) -> Floats:
    """(slots, N, S): the demand that follows a scenario's past.

    For each node and service, a slot's log demand is `persistence` times the level before it, plus
    a constant and a wave of `period` slots, which are fitted by least squares. The level is the
    mean of the logs, with weights that fall by `smoothing` a slot. The wave waits until a whole
    period is on record.
    """
    demand = known_demand(scenario)[-_LONGEST:]
    if (seen := len(demand)) < 2:
        return np.repeat(demand, slots, axis=0)
    floor = 0.02 * demand.mean(axis=0) + 1e-30  # lets a slot without requests have a logarithm
    logs = np.log(demand + floor).reshape(seen, -1)
    levels = np.zeros_like(logs)
    weights = smoothing ** np.arange(_SMOOTHED if smoothing else 1)
    for age, weight in enumerate(weights / weights.sum()):
        levels += weight * logs[np.maximum(np.arange(seen) - age, 0)]
    waves = min(harmonics, int((period - 1) // 2)) if seen > period + 1 else 0
    angles = 2 * np.pi / period * np.outer(np.arange(seen + slots), np.arange(1, waves + 1))
    clock = np.column_stack([np.ones(seen + slots), np.cos(angles), np.sin(angles)])
    fit = np.linalg.lstsq(clock[1:seen], logs[1:] - persistence * levels[:-1], rcond=None)[0]
    level, coming = levels[-1], []
    for hour in clock[seen:]:
        coming.append(persistence * level + hour @ fit)
        level = smoothing * level + (1.0 - smoothing) * coming[-1]
    return np.asarray(np.maximum(np.exp(coming).reshape(slots, *scenario.shape) - floor, 0.0))


def forecast(
    problem: Problem,
    moves: int | None = None,
    ahead: float = 0.0,
    persistence: float = 0.7,
    smoothing: float = 0.0,
    harmonics: int = 2,
    period: float | None = None,
) -> SearchResult:
    """Plan for the predicted demand of the next slot, with the share `ahead` of the one after.

    The other options are those of `predict`. The period is a day unless it is given.
    """
    scenario, ahead = problem.scenario, number("ahead", ahead, high=1.0)
    first, second = predict(
        scenario,
        2,
        number("persistence", persistence, high=1.0),
        number("smoothing", smoothing, high=1.0),
        integer("harmonics", harmonics, 0, 100),
        scenario.slots_per_day if period is None else number("period", period, positive=True),
    )
    expected = scenario.with_demand((1.0 - ahead) * first + ahead * second)
    moves = MOVES_PER_CELL * scenario.cells if moves is None else moves
    return planner(problem._replace(scenario=expected), moves)
