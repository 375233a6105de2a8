"""What the scheduler returns."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from mec_env.checks import Floats, InputError
from mec_env.kernels import layout
from mec_env.scenario import Scenario


@dataclasses.dataclass(frozen=True, eq=False)
class Flows:
    """Who sends how much to whom: four arrays with an entry for each flow above 0.

    Tasks that are served where they arrive have `source == target`. The cloud is `Flows.CLOUD`.
    """

    CLOUD: ClassVar[int] = -1

    service: NDArray[np.int64]
    source: NDArray[np.int64]
    target: NDArray[np.int64]
    rate: Floats  # tasks/s

    def __len__(self) -> int:
        return len(self.rate)


@dataclasses.dataclass(eq=False)
class Schedule:
    """The optimal schedule of one placement. Loads are in tasks/s.

    Attributes:
        objective: P1's objective, the sum of `cost`.
        response_time: seconds; each service's mean response time, summed over services.
        outsourced: the load sent to the cloud, over all services.
        feasible: False if a service is overloaded. Its cost and response time are then a penalty.
    """

    scenario: Scenario
    objective: float
    response_time: float
    outsourced: float
    feasible: bool
    _table: Floats = dataclasses.field(repr=False)
    _arcs: list[layout.Array] | None = dataclasses.field(repr=False)

    @property
    def edge_load(self) -> Floats:
        """(N, S) load that each node serves."""
        return self._table[:-4]

    @property
    def cloud_load(self) -> Floats:
        """(S,) load sent to the cloud."""
        return self._table[-4, :]

    @property
    def unserved(self) -> Floats:
        """(S,) load that nothing can take; above 0 for an overloaded service."""
        return self._table[-3, :]

    @property
    def cost(self) -> Floats:
        """(S,) each service's part of the objective."""
        return self._table[-2, :]

    @property
    def level(self) -> Floats:
        """(S,) the water level: the highest marginal cost in use, in seconds."""
        return self._table[-1, :]

    @property
    def cpu_share(self) -> Floats:
        """(N,) the share of each node's CPU that is busy."""
        work = self.edge_load @ self.scenario.gcycles_per_task
        return work / np.maximum(self.scenario.gcycles_per_s, 1e-300)

    @property
    def routable(self) -> bool:
        """Whether real flows are known: not under pooled routing on a partial topology."""
        return self.scenario.routing == "exact" or isinstance(self.scenario.links, str)

    @cached_property
    def flows(self) -> Flows:
        """The flows that carry the schedule."""
        if not self.routable:
            raise InputError(
                "pooled routing on a partial topology has no flows, as its loads may be "
                'impossible to carry; schedule scenario.replace(routing="exact")'
            )
        parts = [self._service_flows(service) for service in range(self.scenario.num_services)]
        service = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
        source, target, rate = (np.concatenate(column) for column in zip(*parts, strict=True))
        # What an overloaded service cannot serve would have gone to the cloud, from all alike.
        to_cloud = target == Flows.CLOUD
        offered = np.bincount(service[to_cloud], rate[to_cloud], len(parts))
        rate[to_cloud] *= (self.cloud_load / np.where(offered > 0, offered, 1))[service[to_cloud]]
        used = rate > 1e-9 * self.scenario.arrivals.sum(axis=0)[service]
        return Flows(service[used], source[used], target[used], rate[used])

    def _service_flows(self, service: int) -> tuple[layout.Array, layout.Array, Floats]:
        if self._arcs is not None:
            arcs = self._arcs[service]
            sinks = np.where(arcs["sink"] == self.scenario.num_nodes, Flows.CLOUD, arcs["sink"])
            return arcs["source"].astype(np.int64), sinks.astype(np.int64), arcs["flow"]
        # Within a group any surplus can go to any node, so pair them off in order.
        arrivals, loads = self.scenario.arrivals[:, service], self.edge_load[:, service]
        local = np.minimum(arrivals, loads)
        surplus = arrivals - local
        flows = [(node, node, local[node]) for node in range(len(local))]
        for target in np.flatnonzero(loads > local):
            wanted, group = loads[target] - local[target], self.scenario.neighbourhood(int(target))
            taken = np.diff(np.minimum(np.cumsum(surplus[group]), wanted), prepend=0.0)
            surplus[group] -= taken
            flows += [(group[i], int(target), taken[i]) for i in np.flatnonzero(taken > 0)]
        flows += [(int(node), Flows.CLOUD, surplus[node]) for node in np.flatnonzero(surplus > 0)]
        source, sink, rate = map(np.array, zip(*flows, strict=True))
        return source, sink, rate
