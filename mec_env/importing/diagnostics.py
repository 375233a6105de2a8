"""Warnings of a scenario with too few links, or too much or too little load, each with its fix."""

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
    demand = scenario.arrivals[None] if scenario.trace is None else scenario.trace
    cycles, cpus = scenario.gcycles_per_task, scenario.gcycles_per_s
    by_service, by_node = demand.sum(axis=1, dtype=np.float64), demand @ cycles.astype(demand.dtype)
    if not cpus.any():
        yield "no node has any CPU; correct gcycles_per_s"
        return
    load = by_service @ cycles / cpus.sum()
    if not load.any():
        fix = "give --set arrival_rate=100" if arrival_rate == 0 else "keep other --services"
        yield f"there is no demand at the kept nodes; {fix}"
        return
    near = np.array([cpus[scenario.neighbourhood(node)].sum() for node in range(len(cpus))])

    def overloads(scale: float, room: float) -> int:
        """The slots whose work passes the edge's CPU, or that within reach and the cloud's too."""
        beyond_cloud = np.maximum(scale * by_service - room * scenario.cloud_rate, 0) @ cycles
        in_reach = np.minimum(scale * by_node, room * near).sum(axis=1)
        return int(np.sum((scale * load > (1 + room) / 2) | (beyond_cloud > in_reach * 1.0001)))

    scale = min(_USUAL / load.mean(), (1 + _ROOM) / 2 / load.max() * 0.999)
    while overloads(scale, _ROOM):
        scale *= 0.8
    rate = scale * (arrival_rate or by_service.sum(axis=1).mean() / len(cpus))
    digit = 10.0 ** (math.floor(math.log10(rate)) - 1)
    fix = f"give --set arrival_rate={math.floor(rate / digit) * digit:.10g}"
    if overloaded := overloads(1.0, 1.0):
        slots = f" in {overloaded:,} of {scenario.num_slots:,} slots" * bool(scenario.num_slots)
        yield (
            f"demand overloads the nodes that it can reach{slots}, and is up to {load.max():.0%} "
            f"of the edge's CPU; for a load that fits, {fix}"
        )
    elif load.mean() < _IDLE and scale > 2:
        limit = ", as far as its peaks allow" if scale * load.mean() < _IDLE else ""
        yield (
            f"demand is {load.mean():.1%} of the edge's CPU, so there is almost no load to share; "
            f"to make it a task{limit}, {fix}"
        )
