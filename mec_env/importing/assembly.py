"""From what the files hold to a scenario, with what they lack drawn."""

from __future__ import annotations

from typing import Any

import numpy as np

from mec_env.checks import Floats, InputError
from mec_env.importing import places, selection
from mec_env.importing.places import Network
from mec_env.importing.reading import Reading
from mec_env.importing.selection import Indices, Selection
from mec_env.importing.slots import Requests
from mec_env.registry import DEFAULT_LOADING_PRICE
from mec_env.scenario import Scenario, ScenarioGenerator, fields, random_scenario

DRAWN = [column.attribute for column in (*fields.SERVICE_COLUMNS, *fields.NODE_COLUMNS)]


class Assembly:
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
        for field in DRAWN:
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
                "give a longer --slot, or cut off any stray time by --start and --end"
            )
        service, located = _positions_in(self.services, requests.service), requests.node is not None
        node = (
            np.zeros_like(service)
            if requests.node is None
            else _positions_in(self.nodes, requests.node)
        )
        kept, width = (service >= 0) & (node >= 0), shape[1] if located else 1
        cell = ((requests.time * width + node) * shape[2] + service)[kept]
        counts = np.bincount(cell, requests.count[kept], shape[0] * width * shape[2])
        rates = counts.reshape(shape[0], width, shape[2]) / requests.slot_seconds
        self.reading.note(
            f"{shape[2]:,} of {len(requests.services):,} services were kept, "
            f"with {counts.sum():,.0f} of {requests.count.sum():,.0f} requests; "
            f"{np.sum(~rates.any(axis=(1, 2))):,} slots have none"
        )
        self.sources["trace"] = "measured" + f", shared among nodes by {spread}" * (not located)
        self.sources["trace"] += f", {requests.filled:,} steps interpolated" * bool(requests.filled)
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
