"""P1 as a mixed-integer linear programme whose optimum is a lower bound.

With `used` a seat's binary and `busy` its utilisation, the queueing cost busy / (1 - busy) is
bounded below by perspective tangents, one for each point p:

    queueing >= (busy - p^2 * used) / (1 - p)^2

Each service's link to the cloud is one more queue, always in use. Once the tangents at a
placement's optimal loads are in the model, it values that placement exactly.
"""

from __future__ import annotations

import numpy as np

from baselines.optimum.linear import Indices, Term
from baselines.optimum.modes import Modes
from baselines.optimum.seats import SeatModel
from mec_env import Scenario, Schedule
from mec_env.checks import Flags, Floats
from mec_env.formulas import cloud_caps, cloud_prices, overload_costs, per_task, service_rates

_FIRST_POINTS = 1.0 - 0.8 ** np.arange(12)


class TangentModel(SeatModel):
    """The programme for some seats, under either routing."""

    def __init__(self, scenario: Scenario, modes: Modes, keep: Flags, unit: float) -> None:
        super().__init__(scenario, modes, keep, unit)
        self.demand, self.per_task = scenario.arrivals.sum(axis=0), per_task(scenario)
        seats, services = len(self.mode), scenario.num_services

        # Queues: the seats, then the clouds.
        self.rate = np.concatenate([np.maximum(modes.rate[keep], 1e-100), scenario.cloud_rate])
        self.most_busy = np.concatenate([modes.cap[keep], cloud_caps(scenario)]) / self.rate
        self.used = np.concatenate([self.seats, self.variables(services, 1.0)])
        self.busy = self.variables(seats + services, self.most_busy)
        self.queueing = self.variables(seats + services)
        self.imported = self.variables(seats)  # as a utilisation
        self.each((self.used[seats:], 1.0), low=1.0)
        self.each((self.busy, 1.0), (self.used, -self.most_busy), high=0.0)
        own = np.minimum(scenario.arrivals[self.node, self.service] / self.rate[:seats], 1.0)
        self.each(
            (self.busy[:seats], 1.0), (self.used[:seats], -own), (self.imported, -1.0), high=0
        )

        self._serve_and_pay()
        for point in _FIRST_POINTS:
            queues = np.flatnonzero(point < self.most_busy)
            self.add_tangents(queues, np.full(len(queues), point))
        self.add_tangents(np.arange(len(self.rate)), np.minimum(self.most_busy, 0.99))

    def _serve_and_pay(self) -> None:
        """All demand is served, or the service is overloaded and pays the penalty instead."""
        scenario, seats = self.scenario, len(self.mode)
        every = np.arange(scenario.num_services)
        owner = np.concatenate([self.service, every])
        share = self.rate * self.per_task[owner]  # of the service's demand, at utilisation 1
        ceiling = overload_costs(scenario) / self.unit
        possible = ceiling <= 1.0  # otherwise it costs more than the placement that set the unit
        penalty = ceiling * possible
        overloaded, unserved = (self.variables(len(every), possible) for _ in range(2))
        cost = self.variables(len(every), cost=1.0)
        self.binaries.append(overloaded)
        wanted = self.demand > 0
        self.rows(
            len(every), (owner, self.busy, share), (every, unserved, 1), low=wanted, high=wanted
        )
        self.each((unserved, 1.0), (overloaded, -1.0), high=0.0)
        self.each((cost, 1.0), (overloaded, -penalty), (unserved, -penalty), low=0.0)
        self.rows(
            len(every),
            (owner, self.queueing, self.per_task[owner] / self.unit),
            (
                self.service,
                self.imported,
                (share[:seats] * scenario.lan_delay_s[self.node]) / self.unit,
            ),
            (every, self.busy[seats:], share[seats:] * cloud_prices(scenario) / self.unit),
            (every, overloaded, -penalty),
            (every, cost, -1.0),
            high=0.0,
        )
        if scenario.routing == "exact" and not isinstance(scenario.links, str):
            self._route(share[:seats])

    def _route(self, share: Floats) -> None:
        """Nodes serve only tasks that exist, and that a link can bring them."""
        scenario, services, busy = (
            self.scenario,
            self.scenario.num_services,
            self.busy[: len(share)],
        )
        arrivals = (scenario.arrivals * self.per_task).ravel()
        first, cell = scenario.neighbours.first, self.node * services + self.service
        if scenario.neighbours.grouped:
            group = (first[:, None] * services + np.arange(services)).ravel()
            limit = np.bincount(group, arrivals, scenario.cells)
            self.rows(scenario.cells, (group[cell], busy, share), high=limit)
            return
        pairs = np.concatenate([scenario.links, np.fliplr(scenario.links)])
        source, target = (pairs.T[:, :, None] * services + np.arange(services)).reshape(2, -1)
        flow = self.variables(len(source))
        brought: Term = (cell, self.imported, -share)
        self.each((self.imported, 1.0), (busy, -1.0), high=0.0)
        self.rows(scenario.cells, (target, flow, 1.0), brought, low=0.0, high=0.0)
        self.rows(scenario.cells, (source, flow, 1.0), (cell, busy, share), brought, high=arrivals)

    def add_tangents(self, queues: Indices, points: Floats) -> None:
        """Add a tangent to each of some queues."""
        if len(queues):
            self.each(
                (self.queueing[queues], (1.0 - points) ** 2),
                (self.busy[queues], -1.0),
                (self.used[queues], points**2),
                low=0.0,
            )

    def cut_off(self, values: Floats, tolerance: float) -> int:
        """Add tangents where a solution underrates a queue. Returns how many."""
        used = np.maximum(values[self.used], 1e-9)
        points = np.clip(values[self.busy] / used, 0.0, np.minimum(self.most_busy, 1 - 1e-4))
        true = used * points / (1.0 - points)
        queues = np.flatnonzero(
            (true * (1 - tolerance) > values[self.queueing] + 1e-7) & (used > 1e-4)
        )
        self.add_tangents(queues, points[queues])
        return len(queues)

    def seats_of(self, cache: Flags) -> Indices:
        """The seats whose rates are a placement's."""
        rates = service_rates(self.scenario, cache)[self.node, self.service]
        return np.flatnonzero(np.isclose(rates, self.rate[: len(rates)], rtol=1e-9, atol=0.0))

    def value_exactly(self, cache: Flags, result: Schedule) -> None:
        """Add the tangents at a placement's optimal loads."""
        seats = self.seats_of(cache)
        queues = np.concatenate([seats, len(self.mode) + np.arange(len(self.demand))])
        loads = np.concatenate(
            [result.edge_load[self.node, self.service][seats], result.cloud_load]
        )
        self.add_tangents(queues, np.minimum(loads / self.rate[queues], 1 - 1e-4))
