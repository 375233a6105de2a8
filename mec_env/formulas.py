"""The model's formulas in plain NumPy, for bounds, solvers and checks of your own."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from mec_env.checks import Flags, Floats, InputError
from mec_env.kernels.layout import FIT_TOLERANCE
from mec_env.kernels.layout import MAX_LISTED_SERVICES as MAX_LISTED_SERVICES
from mec_env.scenario import Scenario


def subsets(services: int) -> Flags:
    """(2**S, S): the set that each Discrete action stands for."""
    if services > MAX_LISTED_SERVICES:
        raise InputError(
            f"{services} services have too many sets to list; the limit is {MAX_LISTED_SERVICES}"
        )
    return (np.arange(2**services)[:, None] >> np.arange(services) & 1).astype(np.bool_)


def room_of(scenario: Scenario) -> Floats:
    """Each node's storage, with the allowance for rounding in a sum of sizes."""
    return scenario.node_storage_gb * (1.0 + FIT_TOLERANCE)


def reach_of(scenario: Scenario) -> Floats:
    """(N, S) arrivals of each node and its neighbours."""
    nodes = range(scenario.num_nodes)
    return np.array([scenario.arrivals[scenario.neighbourhood(n)].sum(axis=0) for n in nodes])


def cpu_weights(scenario: Scenario) -> Floats:
    """(N, S) weights by which a node splits its CPU among what it caches."""
    if not isinstance(scenario.cpu_sharing, str):
        return scenario.cpu_sharing
    if scenario.cpu_sharing == "workload":
        return reach_of(scenario) * scenario.gcycles_per_task
    return np.ones(scenario.shape)


def cpu_shares(weights: Floats, sets: ArrayLike) -> Floats:
    """Each row's shares of the CPU. A set whose weights are all 0 shares it equally."""
    cached = np.asarray(sets, np.float64)
    weighted = weights * cached
    weighted = np.where(weighted.sum(axis=1, keepdims=True) > 0, weighted, cached)
    total = weighted.sum(axis=1, keepdims=True)
    return np.asarray(weighted / np.where(total > 0, total, 1.0))


def service_rates(scenario: Scenario, cache: ArrayLike) -> Floats:
    """(N, S) service rates of a placement, in tasks/s."""
    shares = cpu_shares(cpu_weights(scenario), cache)
    return shares * scenario.gcycles_per_s[:, None] / scenario.gcycles_per_task


def cloud_prices(scenario: Scenario) -> Floats:
    """(S,) what outsourcing one task costs, in the units of a delay."""
    demand = scenario.arrivals.sum(axis=0)
    return scenario.outsourcing_weight * (demand if scenario.outsourcing == "traffic" else 1.0)


def cloud_caps(scenario: Scenario) -> Floats:
    """(S,) the most load that each service can send to the cloud."""
    return np.clip(scenario.cloud_rate - scenario.epsilon, 0.0, scenario.arrivals.sum(axis=0))


def per_task(scenario: Scenario) -> Floats:
    """(S,) one over each service's demand, or 0 without any."""
    demand = scenario.arrivals.sum(axis=0)
    return np.asarray((demand > 0) / np.where(demand > 0, demand, 1.0))


def overload_costs(scenario: Scenario) -> Floats:
    """(S,) the least that each service costs when it is overloaded."""
    return 1.0 / scenario.epsilon + float(scenario.lan_delay_s.max()) + cloud_prices(scenario)
