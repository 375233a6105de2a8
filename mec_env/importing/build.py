"""`import_scenario`: its arguments, the reading of each file, and its summary."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mec_env.checks import InputError, choice, integer, known_keys, number
from mec_env.files import PathLike
from mec_env.importing import places
from mec_env.importing.assembly import DRAWN, Assembly
from mec_env.importing.columns import NAMES, simplified
from mec_env.importing.places import Network
from mec_env.importing.reading import Reading
from mec_env.importing.selection import Selection
from mec_env.importing.times import UNITS
from mec_env.importing.topology import read_topology, with_sites
from mec_env.importing.traces import Requests, read_trace
from mec_env.scenario import Scenario, ScenarioGenerator, fields
from mec_env.text import printable

RADIUS_M = 150.0
OPTIONS = [*DRAWN, "arrival_rate", "arrival_spread", "skew", "shared_popularity"]
OPTIONS += ["cpu_sharing", "outsourcing", "routing", "epsilon", "loading_price"]


class Imported(NamedTuple):
    """A scenario, and notes on how its files were read. Printing it gives the summary."""

    scenario: Scenario
    notes: list[str]

    def __str__(self) -> str:
        scenario = self.scenario
        lists, demand = scenario.neighbours, scenario.arrivals
        if scenario.trace is not None:
            demand = scenario.trace.mean(axis=0, dtype=np.float64)
        degrees = lists.last - lists.first - 1
        work = (demand @ scenario.gcycles_per_task).sum() / max(
            scenario.gcycles_per_s.sum(), 1e-300
        )
        lines = [
            f"{scenario.num_nodes:,} nodes, {scenario.num_services:,} services, "
            f"{degrees.sum() // 2:,} links ({np.sum(degrees == 0):,} nodes have none), "
            f"{scenario.routing} routing"
            + f", {scenario.num_slots:,} slots of {scenario.slot_seconds or 0:g} s"
            * bool(scenario.num_slots),
            f"Demand averages {demand.sum(axis=1).mean():.4g} tasks/s a node, "
            f"{work:.1%} of the edge's CPU.",
            "Sources:",
            *(f"  {field}: {source}" for field, source in scenario.provenance.items()),
            "Notes:",
            *(f"  {note}" for note in self.notes),
        ]
        return "\n".join(map(printable, lines))


def import_scenario(
    *,
    sites: PathLike | None = None,
    topology: PathLike | None = None,
    users: PathLike | None = None,
    trace: PathLike | None = None,
    nodes: Selection = None,
    services: Selection = None,
    radius_m: float | None = None,
    slot_seconds: float | None = None,
    seed: int = 0,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    time_format: str | None = None,
    time_unit: str | None = None,
    **options: Any,
) -> Imported:
    """A scenario from any of four files; docs/importing.md describes them and every argument.

    The options are `ScenarioGenerator`'s, for the values that are drawn. With a trace,
    `arrival_rate` scales it to that mean.
    """
    known_keys("option", options, OPTIONS)
    known_keys("column role", columns or {}, NAMES)
    if sites is None and topology is None and trace is None:
        raise InputError("there is nothing to import; give --sites, --topology or --trace")
    if radius_m is not None and (sites is None or topology is not None):
        raise InputError("--radius links sites; it needs --sites, and no --topology")
    if slot_seconds is not None and (
        trace is None or not number("slot", slot_seconds, positive=True)
    ):
        raise InputError("--slot cuts a trace; it needs --trace")
    reading = Reading(
        {
            role: [names] if isinstance(names, str) else list(names)
            for role, names in (columns or {}).items()
        },
        encoding,
        decimal and choice("decimal mark", decimal, (".", ",")),
        time_format,
        time_unit and choice("time unit", time_unit, UNITS),
    )
    network = None if sites is None else places.read_sites(sites, reading)
    if topology is not None:
        graph = read_topology(topology, reading)
        network = graph if network is None else with_sites(graph, network)
    known = None if network is None else network.names
    requests = None if trace is None else read_trace(trace, known, slot_seconds, reading)
    network = network or _network_for(requests, nodes)
    weights = None if users is None else places.read_users(users, network, reading)
    for name in (name for names in reading.columns.values() for name in names):
        if simplified(name) not in reading.used_columns:
            raise InputError(f"no file has a column {name!r} in that role; correct --column")
    if weights is not None and requests is not None and requests.node is not None:
        raise InputError("the trace already says where requests arrive; drop --users")

    assembly = Assembly(network, requests, reading, integer("seed", seed), options)
    assembly.choose(nodes, services)
    if network.links is None and network.points is not None:
        assembly.link_within(number("radius", RADIUS_M if radius_m is None else radius_m))
    return Imported(assembly.build(weights), reading.notes)


def _network_for(requests: Requests | None, nodes: Selection) -> Network:
    """The nodes of a trace that comes alone: its own, by name, or else as many as are asked for."""
    if requests is None or requests.node is None:
        count = (
            ScenarioGenerator.nodes
            if nodes is None
            else integer("nodes", nodes, 1, fields.MAX_NODES)
        )
        return Network([f"n{index}" for index in range(count)])
    requests.node = np.argsort(np.argsort(requests.nodes)).astype(np.int32)[requests.node]
    return Network(sorted(requests.nodes))
