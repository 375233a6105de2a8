"""A quick lower bound: put a price on each service's demand, and the nodes separate.

At a price per task, a queue serves the load that earns it most, and a node picks its best mode.
The demand's worth less all those earnings is at most any placement's objective. Exact routing never
costs less than pooled, so the bound holds for both.
"""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from baselines.solvers.annealing.planner import planner
from baselines.solvers.exact.dual.sparse_relaxation import LocalDual, is_local
from baselines.solvers.exact.node_modes import SHORTFALL, Modes, modes_of
from baselines.solvers.problem import Problem
from mec_env import Scenario, ScenarioLike, as_scenario, schedule
from mec_env.checks import Flags, Floats
from mec_env.formulas import cloud_caps, cloud_prices, overload_costs, per_task


class Dual(NamedTuple):
    """The bound at some prices."""

    bound: float
    price: Floats  # (S,)
    worth: Floats  # (S,) of each demand at its price, less the cloud's earnings
    gain: Floats  # (M, S) what a service earns in a mode, in units of the objective
    surcharge: Floats  # (M, S) a placement that uses it costs at least this above the bound
    smooth: float  # the bound with each node's best option replaced by a soft maximum
    unmet: Floats  # (S,) the slope of `smooth`: the share of each demand that nobody serves


def _best_load(
    price: Floats, rate: Any, own: Any, delay: Any, cap: Any, epsilon: float
) -> tuple[Floats, Floats]:
    """The load that earns a queue most, and its earnings."""
    local = rate - np.sqrt(rate / price)
    imported = rate - np.sqrt(rate / np.maximum(price - delay, 1e-100))
    load = np.clip(np.maximum(np.minimum(local, own), imported), 0.0, cap)
    queueing = load / np.maximum(rate - load, epsilon)
    earnings = price * load - queueing - delay * np.maximum(load - own, 0.0)
    return load, np.maximum(earnings, 0.0)


def dual_at(scenario: Scenario, modes: Modes, price: Floats, softness: float) -> Dual:
    """The bound at prices that do not exceed `overload_costs`, and a smooth stand-in for it."""
    demand, each = scenario.arrivals.sum(axis=0), per_task(scenario)
    own, delay = scenario.arrivals[modes.node], scenario.lan_delay_s[modes.node, None]
    load, gain = _best_load(price, modes.rate, own, delay, modes.cap, scenario.epsilon)
    gain *= each * modes.scale[:, None]
    cloud = scenario.cloud_rate, 0.0, cloud_prices(scenario), cloud_caps(scenario)
    served, cloud_gain = _best_load(price, *cloud, scenario.epsilon)
    worth = (price * demand - cloud_gain) * each

    # A node's options: a mode with its size - 1 best services, and any other as the last.
    rank = np.argsort(np.argsort(np.where(modes.allowed, -gain, 1.0), axis=1), axis=1)
    certain = rank < modes.size[:, None] - 1
    rest = (gain * certain).sum(axis=1, keepdims=True)
    option = np.where(certain | ~modes.allowed, -np.inf, rest + gain)
    node_gain = np.zeros(scenario.num_nodes)
    np.maximum.at(node_gain, modes.node, option.max(axis=1))
    weight = np.exp((option - node_gain[modes.node, None]) / softness)
    total = np.exp(-node_gain / softness) + np.bincount(modes.node, weight.sum(1), len(node_gain))
    weight /= total[modes.node, None]
    taken = weight + certain * weight.sum(axis=1, keepdims=True)
    served += (load * taken * modes.scale[:, None]).sum(axis=0)
    # The bound can be a small difference of large sums. The margin covers their rounding too.
    margin = SHORTFALL * (price @ (demand > 0) + node_gain.sum())
    bound = float(worth.sum() - node_gain.sum() - margin)
    surcharge = node_gain[modes.node, None] - np.where(
        certain, option.max(1, keepdims=True), option
    )
    smooth = bound - softness * np.log(total).sum()
    return Dual(bound, price, worth, gain, surcharge, smooth, (demand - served) * each)


def best_dual(scenario: Scenario, modes: Modes, cache: Flags) -> Dual:
    """Raise the bound from a placement's water levels, by L-BFGS on ever sharper stand-ins.

    A price above a service's overload cost could overrate an overloaded placement.
    """
    ceiling = overload_costs(scenario)
    best = dual_at(scenario, modes, np.clip(schedule(scenario, cache).level, 1e-9, ceiling), 1.0)

    def loss(logs: Floats, unit: float, softness: float) -> tuple[float, Floats]:
        nonlocal best
        dual = dual_at(scenario, modes, np.minimum(np.exp(logs), ceiling), softness * unit)
        best = max(best, dual, key=lambda candidate: candidate.bound)
        return -dual.smooth / unit, -dual.unmet * dual.price / unit

    logs = np.log(best.price)
    for softness in (0.1, 0.02, 0.003, 0.0005, 0.0001):
        unit = float(np.exp(logs.mean())) * min(1.0, scenario.num_services / scenario.num_nodes)
        limits = Bounds(logs - 1.0, np.minimum(logs + 1.0, np.log(ceiling)))
        options = {"maxfun": 80}
        logs = minimize(loss, logs, (unit, softness), jac=True, bounds=limits, options=options).x
    return best


def lagrangian_bound(scenario: ScenarioLike) -> float:
    """A lower bound on the objective of every placement; on a trace, the sum over its slots."""
    scenario = as_scenario(scenario)
    if scenario.num_slots:
        return sum(lagrangian_bound(scenario.at(slot)) for slot in range(scenario.num_slots))
    problem = Problem(scenario, np.zeros(scenario.shape, np.bool_), 0.0, np.random.default_rng(0))
    start = planner(problem, moves=200 * scenario.num_nodes).cache
    modes, objective = modes_of(scenario), schedule(scenario, start).objective
    bound, price = best_dual(scenario, modes, start)[:2]
    if is_local(scenario):
        local = LocalDual(scenario, modes)
        bound = max(bound, local.settled(local.whole(price), objective * (1 + 1e-6)).bound)
    if not bound <= objective:
        warnings.warn("the Lagrangian bound contradicts a placement, so 0 is given", stacklevel=2)
        return 0.0
    return max(bound, 0.0)
