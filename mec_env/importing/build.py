"""`import_scenario`: its arguments, the reading of each file, and its summary."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mec_env.checks import InputError, choice, integer, known_keys, number
from mec_env.files import PathLike
from mec_env.importing import fitness, places
from mec_env.importing.assembly import DRAWN, Assembly
from mec_env.importing.names import NAMES, UNITS, simplified
from mec_env.importing.places import Network
from mec_env.importing.reading import Progress, Reading
from mec_env.importing.selection import Selection
from mec_env.importing.slots import Requests
from mec_env.importing.topology import read_topology, with_sites
from mec_env.importing.traces import read_trace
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
    trace: PathLike | Sequence[PathLike] | None = None,
    nodes: Selection = None,
    services: Selection = None,
    radius_m: float | None = None,
    slot_seconds: float | None = None,
    seed: int = 0,
    columns: Mapping[str, str | int | Sequence[str | int]] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    time_format: str | None = None,
    time_unit: str | None = None,
    start: str | float | None = None,
    end: str | float | None = None,
    one_service: bool = False,
    service_columns: bool = False,
    drop_blank_service: bool = False,
    blank_as_zero: bool = False,
    rate_unit: str | None = None,
    fill_gaps: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Imported:
    """A scenario from any of four files; docs/importing.md describes them and every argument.

    The options are `ScenarioGenerator`'s, for the values that are drawn. With a trace,
    `arrival_rate` scales it to that mean. What may not be as it was meant, or makes no task, is a
    `UserWarning` and a note. For a large file, `progress` gets a phase, its done and total, and the
    file's name.
    """
    known_keys("option", options, OPTIONS)
    known_keys("column role", columns or {}, NAMES)
    paths = [trace] if isinstance(trace, str | os.PathLike) else list(trace or [])
    if sites is None and topology is None and not paths:
        raise InputError("there is nothing to import; give --sites, --topology or --trace")
    if radius_m is not None and (sites is None or topology is not None):
        raise InputError("--radius links sites; it needs --sites, and no --topology")
    of_trace = {"slot": slot_seconds, "start": start, "end": end, "rate-unit": rate_unit}
    switches = {
        "one-service": one_service,
        "service-columns": service_columns,
        "drop-blank-service": drop_blank_service,
        "blank-as-zero": blank_as_zero,
        "fill-gaps": fill_gaps,
    }
    for flag, value in (of_trace | {flag: on or None for flag, on in switches.items()}).items():
        if value is not None and not paths:
            raise InputError(f"--{flag} is for reading a trace; it needs --trace")
    if one_service and service_columns:
        raise InputError("--one-service and --service-columns exclude each other; drop one")
    with contextlib.ExitStack() as cleanup:
        reading = Reading(
            columns={
                role: list(map(str, [names] if isinstance(names, str | int) else names))
                for role, names in (columns or {}).items()
            },
            encoding=encoding,
            decimal=decimal and choice("decimal mark", decimal, (".", ",")),
            time_format=time_format,
            time_unit=time_unit and choice("time unit", time_unit, [*UNITS, "slot"]),
            slot_seconds=None
            if slot_seconds is None
            else number("slot", slot_seconds, positive=True),
            start=start,
            end=end,
            one_service=one_service,
            service_columns=service_columns,
            drop_blank_service=drop_blank_service,
            blank_as_zero=blank_as_zero,
            rate_unit=rate_unit and choice("rate unit", rate_unit, UNITS),
            fill_gaps=fill_gaps,
            progress=progress,
            cleanup=cleanup,
        )
        network = None if sites is None else places.read_sites(sites, reading)
        if topology is not None:
            graph = read_topology(topology, reading)
            network = graph if network is None else with_sites(graph, network)
        # Users come before the trace, so that positions of coordinates go to them first.
        weights = (
            None if users is None else places.read_users(users, network or Network([]), reading)
        )
        requests = read_trace(paths, network, users is not None, reading) if paths else None
    network = network or _network_for(requests, nodes)
    _check_columns_were_met(reading)
    if weights is not None and requests is not None and requests.node is not None:
        raise InputError("the trace already says where requests arrive; drop --users")

    assembly = Assembly(network, requests, reading, integer("seed", seed), options)
    assembly.choose(nodes, services)
    by_radius = network.links is None and network.points is not None
    if by_radius:
        assembly.link_within(number("radius", RADIUS_M if radius_m is None else radius_m))
    scenario = assembly.build(weights)
    rate = options.get("arrival_rate", None if requests else ScenarioGenerator.arrival_rate)
    doubts = [
        *reading.warnings,
        *fitness.link_warnings(scenario, assembly.network.points if by_radius else None),
        *fitness.load_warnings(scenario, rate),
    ]
    for doubt in doubts:
        warnings.warn(printable(doubt), stacklevel=2)
    return Imported(scenario, reading.notes + [f"Warning: {doubt}" for doubt in doubts])


def _check_columns_were_met(reading: Reading) -> None:
    for role, names in reading.columns.items():
        for name in names:
            if (role, simplified(name)) not in reading.used_columns:
                hint = ". A position counts from 1, in a file whose header does not do without it"
                raise InputError(
                    f"no file has a column {name!r} in the role {role}; correct --column"
                    + hint * name.isdecimal()
                )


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
