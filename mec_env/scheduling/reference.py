"""The paper's Algorithm 2 in plain Python: bisection on the level, under pooled routing.

It shares no code with the kernels. Tests check them against it, and the benchmark times both.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mec_env.checks import Floats
from mec_env.scenario import Scenario


class Queue(NamedTuple):
    """A queue whose load beyond `own` pays `delay`, and is at most `cap`."""

    rate: float
    own: float
    delay: float
    cap: float

    def load(self, level: float) -> float:
        """The load at which the marginal cost reaches `level`."""
        load = self.rate - math.sqrt(self.rate / level)
        if load > self.own:
            rest = level - self.delay
            load = max(self.own, self.rate - math.sqrt(self.rate / rest)) if rest > 0 else self.own
        return min(max(load, 0.0), self.cap)

    def cost(self, load: float) -> float:
        """Time spent by all its tasks in one second."""
        return load / (self.rate - load) + self.delay * max(load - self.own, 0.0)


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


def water_fill(queues: list[Queue], demand: float) -> list[float]:
    """The loads that sum to the demand at one level."""
    low, high = 0.0, max(q.rate / (q.rate - q.cap) ** 2 + q.delay for q in queues)
    while high - low > 1e-13 * high:
        middle = (low + high) / 2
        if sum(queue.load(middle) for queue in queues) < demand * (1 - 1e-14):
            low = middle
        else:
            high = middle
    return [queue.load(high) for queue in queues]


def reference_objective(scenario: Scenario, cache: ArrayLike) -> float | None:
    """P1's objective under pooled routing, or None if a service is overloaded."""
    rates, reach, spare = service_rates(scenario, cache), reach_of(scenario), scenario.epsilon
    objective = 0.0
    for service, price in enumerate(cloud_prices(scenario).tolist()):
        arrivals = scenario.arrivals[:, service].tolist()
        demand, cloud = sum(arrivals), float(scenario.cloud_rate[service])
        if demand == 0:
            continue
        columns = (rates[:, service].tolist(), scenario.lan_delay_s.tolist(), reach[:, service])
        queues = [
            Queue(rate, own, delay, min(float(nearby), rate - spare))
            for own, rate, delay, nearby in zip(arrivals, *columns, strict=True)
        ]
        queues = [q for q in (*queues, Queue(cloud, 0.0, price, cloud - spare)) if q.cap > 0]
        if sum(queue.cap for queue in queues) < demand * (1 - 1e-12):
            return None
        objective += sum(map(Queue.cost, queues, water_fill(queues, demand))) / demand
    return objective
