"""Where nodes go in a picture."""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from mec_env.checks import Floats
from mec_env.scenario import Scenario


def spacing_of(nodes: int) -> float:
    """The least distance between nodes, in a unit square."""
    return min(0.2, 0.85 / math.sqrt(nodes))


def places_of(scenario: Scenario) -> Floats:
    """(N, 2) in the unit square: the nodes' positions, moved apart until they can be read."""
    count = scenario.num_nodes
    if scenario.positions is not None:
        places = np.array(scenario.positions)
    elif isinstance(scenario.links, str):
        angles = 2 * np.pi * np.arange(count) / count
        places = np.column_stack([np.sin(angles), np.cos(angles)])
    else:
        places = _by_hops(scenario.links, count)
    places -= (places.min(axis=0) + places.max(axis=0)) / 2
    places = 0.5 + places / max(2 * np.abs(places).max(), 1e-300)
    places += np.random.default_rng(0).uniform(-1e-3, 1e-3, places.shape)  # parts equal places
    spacing = spacing_of(count)
    for _ in range(300):
        one, two = KDTree(places).query_pairs(0.99 * spacing, output_type="ndarray").T
        if len(one) == 0:
            break
        apart = places[one] - places[two]
        distance = np.maximum(np.linalg.norm(apart, axis=1, keepdims=True), 1e-9)
        push = 0.4 * apart / distance * (spacing - distance)
        np.add.at(places, one, push)
        np.add.at(places, two, -push)
        places = np.clip(places, 0.0, 1.0)
    return np.asarray(places)


def _by_hops(links: np.ndarray, count: int) -> Floats:
    """Classical scaling of the hop counts."""
    graph = coo_array((np.ones(len(links)), tuple(links.T)), (count, count)).tocsr()
    hops = csgraph.shortest_path(graph, directed=False, unweighted=True)
    squared = np.where(np.isinf(hops), hops[np.isfinite(hops)].max() + 1, hops) ** 2
    centred = squared - squared.mean(axis=0) - squared.mean(axis=1, keepdims=True) + squared.mean()
    values, vectors = np.linalg.eigh(-centred)
    return np.asarray(vectors[:, -2:] * np.sqrt(np.abs(values[-2:])))
