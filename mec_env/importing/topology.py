"""Topologies in GraphML and GML."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import networkx as nx
import numpy as np

from mec_env.checks import Floats, InputError, show
from mec_env.files import PathLike, existing_file
from mec_env.importing.columns import NAMES, simplified
from mec_env.importing.numbers import read_number
from mec_env.importing.places import Network, on_globe
from mec_env.importing.reading import Reading
from mec_env.importing.tables import cleaned

MAX_BYTES = 2**26
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding=["'](?!utf)([\w-]+)""", re.IGNORECASE)


def _parse(file: Path, reading: Reading) -> Any:
    raw = file.read_bytes()
    declared = _DECLARED.match(raw)
    try:
        encoding = declared[1].decode() if declared else reading.encoding_of(file)
        text = raw.decode(encoding).lstrip("\ufeff").rstrip("\x1a").lstrip()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if text.startswith("<"):
                return nx.parse_graphml(re.sub(r"^<\?xml[^>]*>", "", text), force_multigraph=True)
            if not re.search(r"\bmultigraph\s+1", text):  # or parallel edges are an error
                text = re.sub(r"\bmultigraph\s+0", "", text)
                text = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1)
            return nx.parse_gml(text, label=None)
    except (
        nx.NetworkXError,
        ParseError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
    ) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{file}: not valid GraphML or GML: {str(error)[:200]}") from None


def _attribute(attributes: dict[str, Any], names: str) -> Any:
    found = {simplified(key): value for key, value in attributes.items() if value != ""}
    return next((found[name] for name in names.split() if name in found), None)


def _degrees(file: Path, name: str, attributes: dict[str, Any], role: str, limit: float) -> float:
    value = _attribute(attributes, NAMES[role][0])
    try:
        degrees = np.nan if value is None else read_number(cleaned(str(value)), ".", True, False)
    except ValueError:
        degrees = np.inf
    if abs(degrees) > limit:
        raise InputError(
            f"{file}: node {name!r} has {role} {show(value)}; it must be degrees, within {limit}"
        )
    return degrees


def read_topology(path: PathLike, reading: Reading) -> Network:
    """Nodes named by their labels, their links, and the coordinates of those that have them."""
    file = existing_file(path, MAX_BYTES)
    graph = _parse(file, reading)
    if len(graph) == 0:
        raise InputError(f"{file}: the graph has no nodes")
    nodes = dict(graph.nodes(data=True))
    labels = [
        cleaned(str(_attribute(data, "label name") or "")) or str(key)
        for key, data in nodes.items()
    ]
    counts = Counter(labels)
    names = [
        f"{label} ({key})" if counts[label] > 1 else label
        for key, label in zip(nodes, labels, strict=True)
    ]
    index = {key: position for position, key in enumerate(nodes)}
    ends = np.array([sorted((index[a], index[b])) for a, b in graph.edges()], np.int64).reshape(
        -1, 2
    )
    links = np.unique(ends[ends[:, 0] != ends[:, 1]], axis=0)
    latitude, longitude = (
        np.array(
            [
                _degrees(file, name, data, *axis)
                for name, data in zip(names, nodes.values(), strict=True)
            ]
        )
        for axis in (("latitude", 90), ("longitude", 360))
    )
    points: Floats = on_globe(latitude, longitude)
    unplaced = np.isnan(points).any(axis=1)
    points[unplaced] = np.nan
    reading.note(
        f"{file.name}: {len(names):,} nodes and {len(ends):,} edges"
        + f", of which {len(ends) - len(links)} are parallel or loops" * (len(ends) > len(links))
        + "; their directions are ignored" * graph.is_directed()
        + f"; {unplaced.sum()} nodes have no coordinates" * bool(unplaced.any())
    )
    return Network(names, None if unplaced.all() else points, links)


def with_sites(topology: Network, sites: Network) -> Network:
    """Sites, linked as a topology links the nodes of the same names."""
    index = {name: position for position, name in enumerate(sites.names)}
    for name in sorted(set(topology.names) ^ set(index))[:1]:
        where = "sites" if name in index else "topology"
        raise InputError(
            f"node {name!r} is only in the {where}; the two files must name the same nodes"
        )
    order = np.array([index[name] for name in topology.names])
    return Network(sites.names, sites.points, order[topology.links], sites.measured)
