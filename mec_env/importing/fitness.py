"""Whether a scenario is a task to learn from, and the flag that would make it one."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from mec_env.checks import Floats
from mec_env.importing import places
from mec_env.scenario import Scenario

_IDLE = 0.02  # of the edge's CPU, on average
_USUAL = 0.4  # as in the paper's instances
_ROOM = 0.5  # the share of the CPU that advice counts on, as no placement uses it all


def link_warnings(scenario: Scenario, sites: Floats | None) -> Iterator[str]:
    """`sites` are the nodes' points, if a radius linked them."""
    lists, count = scenario.neighbours, scenario.num_nodes
    alone = int(np.sum(lists.last - lists.first == 1))
    if count == 1 or 2 * alone <= count:
        return
    found = "there are no links" if alone == count else f"{alone:,} of {count:,} nodes have no link"
    if sites is None:
        fix = "add edges to the topology, or keep other --nodes"
    else:
        fix = f"the sites connect at --radius {math.floor(places.connecting_radius(sites)) + 1}"
    yield f"{found}, so {'no' if alone == count else 'few'} nodes can cooperate; {fix}"


def load_warnings(scenario: Scenario, arrival_rate: float | None) -> Iterator[str]:
    """`arrival_rate` is the option that gives this demand, or None for the demand's own mean."""
    load = _Load(scenario)
    if load.cpu == 0:
        yield "no node has any CPU; correct gcycles_per_s"
        return
    if load.mean == 0:
        scaled = arrival_rate == 0
        yield "there is no demand; " + (
            "give --set arrival_rate=100" if scaled else "keep other --nodes or --services"
        )
        return
    scale = load.fitting_scale()
    rate = scale * (arrival_rate or load.by_service.sum(axis=1).mean() / scenario.num_nodes)
    digit = 10.0 ** (math.floor(math.log10(rate)) - 1)
    fix = f"give --set arrival_rate={math.floor(rate / digit) * digit:.10g}"
    at = "at its peak " * bool(scenario.num_slots)
    if overloaded := int(load.overloaded(1.0, 1.0).sum()):
        slots = f" in {overloaded:,} of {scenario.num_slots:,} slots" * bool(scenario.num_slots)
        yield (
            f"demand overloads the nodes that it can reach{slots}, and {at}is {load.peak:.0%} of "
            f"the edge's CPU; for a load that fits, {fix}"
        )
    elif load.mean < _IDLE and scale > 2:
        limit = ", as far as its peaks allow" if scale * load.mean < _IDLE else ""
        yield (
            f"demand is {load.mean:.1%} of the edge's CPU, so there is almost no load to share; "
            f"to make it a task{limit}, {fix}"
        )


class _Load:
    """The work of each slot, against what the edge and the cloud could do at best."""

    def __init__(self, scenario: Scenario) -> None:
        demand = scenario.arrivals[None] if scenario.trace is None else scenario.trace
        self._cycles, self._cloud = scenario.gcycles_per_task, scenario.cloud_rate
        self.by_service = demand.sum(axis=1, dtype=np.float64)
        self._by_node = demand @ self._cycles.astype(demand.dtype)
        self._work, self.cpu = self.by_service @ self._cycles, scenario.gcycles_per_s.sum()
        nodes = range(scenario.num_nodes)
        self._near = np.array(
            [scenario.gcycles_per_s[scenario.neighbourhood(n)].sum() for n in nodes]
        )
        self.mean, self.peak = (f(self._work) / max(self.cpu, 1e-300) for f in (np.mean, np.max))

    def overloaded(self, scale: float, room: float) -> Floats:
        """The slots whose work passes the edge's CPU, or that within reach and the cloud's too."""
        beyond_cloud = np.maximum(scale * self.by_service - room * self._cloud, 0) @ self._cycles
        in_reach = np.minimum(scale * self._by_node, room * self._near).sum(axis=1)
        past_edge = scale * self._work > self.cpu * (1 + room) / 2
        return np.asarray(past_edge | (beyond_cloud > in_reach * 1.0001))

    def fitting_scale(self) -> float:
        """The factor for the usual mean load, or less if the peaks need that."""
        scale = min(_USUAL / self.mean, (1 + _ROOM) / 2 / self.peak * 0.999)
        while self.overloaded(scale, _ROOM).any():
            scale *= 0.8
        return float(scale)
