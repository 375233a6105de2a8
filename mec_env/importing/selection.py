"""Choosing some of the nodes and services."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from mec_env.checks import InputError, integer, unknown
from mec_env.importing.places import Network

Selection = int | Sequence[str] | None
Indices = NDArray[np.int64]


def select(kind: str, wanted: Selection, names: list[str], ranking: Indices, limit: int) -> Indices:
    """All, the first few of a ranking, or those named; in the ranking's order."""
    if wanted is None:
        if len(names) > limit:
            raise InputError(
                f"there are {len(names):,} {kind}s and the limit is {limit:,}; use --{kind}s"
            )
        return ranking
    if not isinstance(wanted, Sequence):
        return ranking[: integer(f"{kind}s", wanted, 1, min(len(names), limit))]
    index = {name: position for position, name in enumerate(names)}
    listed = [wanted] if isinstance(wanted, str) else wanted
    for name in listed:
        if name not in index:
            raise unknown(kind, name, names)
    return ranking[np.isin(ranking, [index[name] for name in listed])]


def busiest_first(names: list[str], totals: NDArray[Any]) -> Indices:
    """By falling total; ties by name, so that the order of a file's rows does not matter."""
    return np.lexsort((np.array(names), -totals))


def compact_first(network: Network) -> Indices:
    """An order whose first nodes hang together.

    In a topology, by hops from its best-linked node; among sites, by distance from the middle.
    """
    if network.links is not None:
        graph = nx.Graph(network.links.tolist())
        graph.add_nodes_from(nodes := range(len(network.names)))
        hops = nx.single_source_shortest_path_length(graph, max(nodes, key=graph.degree))
        return np.argsort([hops.get(node, len(nodes)) for node in nodes], kind="stable")
    if network.points is None:
        return np.arange(len(network.names))
    offsets = network.points - np.median(network.points, axis=0)
    return np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")
