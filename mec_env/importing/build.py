"""Putting the files together, and drawing what they lack."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mec_env.checks import Floats, InputError, choice, integer, known_keys, number
from mec_env.files import PathLike
from mec_env.importing import places, selection
from mec_env.importing.columns import NAMES, simplified
from mec_env.importing.places import Network
from mec_env.importing.reading import Reading
from mec_env.importing.selection import Indices, Selection
from mec_env.importing.times import UNITS
from mec_env.importing.topology import read_topology, with_sites
from mec_env.importing.traces import Requests, read_trace
from mec_env.registry import DEFAULT_LOADING_PRICE
from mec_env.scenario import Scenario, ScenarioGenerator, fields, random_scenario
from mec_env.text import printable

RADIUS_M = 150.0
_DRAWN = [column.attribute for column in (*fields.SERVICE_COLUMNS, *fields.NODE_COLUMNS)]
OPTIONS = [*_DRAWN, "arrival_rate", "arrival_spread", "skew", "shared_popularity"]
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

    builder = _Builder(network, requests, reading, integer("seed", seed), options)
    builder.choose(nodes, services)
    if network.links is None and network.points is not None:
        builder.link_within(number("radius", RADIUS_M if radius_m is None else radius_m))
    return Imported(builder.build(weights), reading.notes)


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


class _Builder:
    """The steps from what was read to a scenario. Each records where its values come from."""

    nodes: Indices
    services: Indices

    def __init__(
        self,
        network: Network,
        requests: Requests | None,
        reading: Reading,
        seed: int,
        options: dict[str, Any],
    ) -> None:
        self.network, self.requests, self.reading = network, requests, reading
        self.seed, self.options = seed, options
        linked = "assumed: all nodes are linked" if network.links is None else "measured"
        self.sources = {"links": linked}
        self.drawn: dict[str, Any] = {}

    def choose(self, nodes: Selection, services: Selection) -> None:
        requests, names = self.requests, self.network.names
        ranking = selection.compact_first(self.network)
        if requests is not None and requests.node is not None:
            ranking = selection.busiest_first(
                names, np.bincount(requests.node, requests.count, len(names))
            )
        self.nodes = np.sort(selection.select("node", nodes, names, ranking, fields.MAX_NODES))
        self.network = self.network.subset(self.nodes)
        if len(self.nodes) < len(names):
            self.reading.note(f"{len(self.nodes):,} of {len(names):,} nodes were kept")
        self.drawn["nodes"] = len(self.nodes)
        if requests is not None:
            totals = np.bincount(requests.service, requests.count, len(requests.services))
            ranking = selection.busiest_first(requests.services, totals)
            self.services = selection.select(
                "service", services, requests.services, ranking, fields.MAX_SERVICES
            )
            self.drawn["services"] = len(self.services)
        elif services is not None:
            self.drawn["services"] = services

    def link_within(self, radius_m: float) -> None:
        assert self.network.points is not None
        self.network.links = places.links_within(self.network.points, radius_m)
        self.sources["links"] = f"derived: measured positions within {radius_m:g} m"

    def build(self, users: Floats | None) -> Scenario:
        network, options = self.network, dict(self.options)
        price = options.pop("loading_price", DEFAULT_LOADING_PRICE if self.requests else 0.0)
        drawn = random_scenario(self.seed, **self.drawn, **options)
        for field in _DRAWN:
            given = np.ravel(options.get(field, getattr(ScenarioGenerator, field)))
            span = " to ".join(f"{end:g}" for end in given)
            made = f"drawn: {span}, seed {self.seed}" if len(given) > 1 else f"assumed: {span}"
            self.sources[field] = "measured" if field in network.measured else made
        totals, spread = drawn.arrivals.sum(axis=1), f"drawn weights, seed {self.seed}"
        shares = totals
        if users is not None:
            shares, spread = users[self.nodes], "their nearest users"
            if shares.sum() == 0:
                raise InputError("no user is nearest to any of the chosen nodes; choose others")
            if len(shares) < len(users):
                self.reading.note(
                    f"the kept nodes have {shares.sum():,.0f} of {users.sum():,.0f} users"
                )
        shares = shares / max(shares.sum(), 1e-300)
        if self.requests is not None:
            demand = self._trace(self.requests, shares, spread)
        else:
            rate = options.get("arrival_rate", ScenarioGenerator.arrival_rate)
            scale = shares * len(shares) * rate / np.maximum(totals, 1e-300)
            demand = {"arrivals": drawn.arrivals * (1.0 if users is None else scale[:, None])}
            self.sources["arrivals"] = (
                f"drawn: {rate:g} tasks/s a node, shared among nodes by {spread}"
            )
        scenario = drawn.replace(
            node_names=network.names,
            links="full" if network.links is None else network.links,
            positions=self._positions(),
            loading_price=price,
            provenance=self.sources,
            **network.measured,
            **demand,
        )
        partial = not isinstance(scenario.links, str)
        return (
            scenario.replace(routing="exact") if partial and "routing" not in options else scenario
        )

    def _trace(self, requests: Requests, shares: Floats, spread: str) -> dict[str, Any]:
        shape = requests.slots, len(self.nodes), len(self.services)
        if shape[0] * shape[1] * shape[2] > fields.MAX_TRACE_VALUES:
            raise InputError(
                f"{shape[0]:,} slots of {shape[1]:,} nodes and {shape[2]:,} services pass the "
                f"limit of {fields.MAX_TRACE_VALUES:,} values; choose fewer, "
                "give a longer --slot, or look for a stray time"
            )
        service, located = _positions_in(self.services, requests.service), requests.node is not None
        node = (
            np.zeros_like(service)
            if requests.node is None
            else _positions_in(self.nodes, requests.node)
        )
        kept, width = (service >= 0) & (node >= 0), shape[1] if located else 1
        cell = ((requests.slot * width + node) * shape[2] + service)[kept]
        counts = np.bincount(cell, requests.count[kept], shape[0] * width * shape[2])
        rates = counts.reshape(shape[0], width, shape[2]) / requests.slot_seconds
        self.reading.note(
            f"{shape[2]:,} of {len(requests.services):,} services were kept, "
            f"with {counts.sum():,.0f} of {requests.count.sum():,.0f} requests; "
            f"{np.sum(~rates.any(axis=(1, 2))):,} slots have none"
        )
        self.sources["trace"] = "measured" + f", shared among nodes by {spread}" * (not located)
        if "arrival_rate" in self.options and counts.any():
            factor = self.options["arrival_rate"] * shape[0] * shape[1] / rates.sum()
            rates = rates * factor
            self.sources["trace"] += f", scaled by {factor:.4g}"
        return {
            "trace": (rates if located else rates * shares[:, None]).astype(np.float32),
            "slot_seconds": requests.slot_seconds,
            "service_names": [requests.services[index] for index in self.services],
        }

    def _positions(self) -> Floats | None:
        """Positions for pictures; a node without coordinates goes among its neighbours."""
        network = self.network
        if network.points is None or np.isnan(network.points).all():
            return None
        positions = places.flattened(network.points).copy()
        missing = np.isnan(positions[:, 0])
        positions[missing] = np.nanmean(positions, axis=0)
        links = np.zeros((0, 2), np.int64) if network.links is None else network.links
        for node in np.tile(np.flatnonzero(missing), 5):
            if len(others := np.fliplr(links)[links == node]):
                positions[node] = positions[others].mean(axis=0)
        self.sources["positions"] = (
            "measured" + f", but {missing.sum()} put among their neighbours" * bool(missing.any())
        )
        return positions


def _positions_in(chosen: Indices, codes: Any) -> Indices:
    """Each code's position among the chosen ones, or -1."""
    position = np.full(max(chosen.max(), codes.max(initial=0)) + 1, -1, np.int32)
    position[chosen] = np.arange(len(chosen))
    return np.asarray(position[codes])
