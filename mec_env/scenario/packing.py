"""Copying a `Scenario` into and out of the structured arrays that the compiled kernels use.

`Worlds` holds those arrays for a batch of scenarios, and `row` is an index into the batch. A
`model` is a `Scenario` or a `ScenarioGenerator`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mec_env.kernels import layout
from mec_env.kernels.layout import Array, Worlds
from mec_env.scenario.fields import NODE_COLUMNS, SERVICE_COLUMNS
from mec_env.scenario.links import Neighbours, pairs_of
from mec_env.scenario.model import DAY, Scenario


def solver_for(routing: str, lists: Neighbours | None) -> int:
    """Choose the simplest scheduling algorithm that is exact on this graph (None: any graph)."""
    if routing == "pooled":
        return layout.POOLED
    if lists is None or not lists.grouped:
        return layout.FLOW
    sizes = lists.last - lists.first
    return layout.POOLED if sizes.max() == 1 or sizes[0] == len(sizes) else layout.NESTED


def pack_model(worlds: Worlds, row: int, model: Any, lists: Neighbours | None) -> None:
    """Write what scenarios and generators have in common: the modelling options and the links."""
    head, count = worlds.heads[row], model.num_nodes
    named = isinstance(model.cpu_sharing, str)
    head["nodes"] = count
    head["epsilon"] = model.epsilon
    head["loading_price"] = model.loading_price
    head["trace_slots"] = model.num_slots
    head["past_slots"], head["slots_per_day"] = model.past_slots, model.slots_per_day
    head["online"] = model.online
    head["by_traffic"] = model.outsourcing == "traffic"
    head["by_workload"] = named and model.cpu_sharing == "workload"
    head["solver"] = solver_for(model.routing, lists)
    head["graph"] = layout.GENERAL
    worlds.cells["weight"][row, :count] = 1.0 if named else model.cpu_sharing
    if lists is not None:
        if lists.grouped:
            head["graph"] = layout.GROUPS if lists.first.any() else layout.FULL
        worlds.nodes["first"][row, :count] = lists.first
        worlds.nodes["last"][row, :count] = lists.last
        worlds.links[min(row, len(worlds.links) - 1), : len(lists.members)] = lists.members


def pack(worlds: Worlds, row: int, scenario: Scenario) -> None:
    """Write a scenario into one row of a batch."""
    pack_model(worlds, row, scenario, scenario.neighbours)
    nodes, services = worlds.nodes[row, : scenario.num_nodes], worlds.services[row]
    for records, columns in ((nodes, NODE_COLUMNS), (services, SERVICE_COLUMNS)):
        for column in columns:
            records[column.field] = getattr(scenario, column.attribute)
    nodes["room"] = scenario.node_storage_gb * (1.0 + layout.FIT_TOLERANCE)
    worlds.cells["arrival"][row, : scenario.num_nodes] = scenario.arrivals


def packed(scenario: Scenario) -> Worlds:
    """Allocate a batch that holds just this scenario, with empty caches and no schedule yet."""
    lists = scenario.neighbours
    solver = solver_for(scenario.routing, lists)
    worlds = layout.allocate(1, *scenario.shape, (1, len(lists.members)), solver)
    pack(worlds, 0, scenario)
    return worlds


def unpack(worlds: Worlds, row: int, model: Any, trace: Array) -> Scenario:
    """Read back the scenario that the generator `model` drew; `trace` begins with its past."""
    nodes, services = worlds.nodes[row, : model.num_nodes], worlds.services[row]
    links: Any = model.topology
    if links not in ("full", "none"):
        members = worlds.links[min(row, len(worlds.links) - 1)]
        links = pairs_of(nodes["first"], nodes["last"], members)
    columns: dict[str, Any] = {column.attribute: nodes[column.field] for column in NODE_COLUMNS}
    columns |= {column.attribute: services[column.field] for column in SERVICE_COLUMNS}
    before = model.past_slots
    return Scenario(
        service_names=tuple(f"s{index}" for index in range(len(services))),
        node_names=tuple(f"n{index}" for index in range(len(nodes))),
        **columns,
        links=links,
        arrivals=worlds.cells["arrival"][row, : len(nodes)],
        positions=np.column_stack([nodes["x"], nodes["y"]]),
        cpu_sharing=model.cpu_sharing,
        outsourcing=model.outsourcing,
        routing=model.routing,
        epsilon=model.epsilon,
        trace=trace[before : before + model.num_slots, : len(nodes)] if model.num_slots else None,
        past=trace[:before, : len(nodes)] if before else None,
        online=model.online,
        slot_seconds=DAY / model.slots_per_day if model.online or before else None,
        loading_price=model.loading_price,
    )
