"""The graph layout: where each node is drawn.

It starts from the scenario's positions or, without any, from a circle (if all nodes or none are
linked) or from the nodes' distances in hops. Nodes that would overlap are then pushed apart.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from mec_env.checks import Floats
from mec_env.scenario import Scenario


def node_spacing(nodes: int) -> float:
    """Choose the distance to keep between nodes, as a fraction of the map's side."""
    return min(0.2, 0.85 / math.sqrt(nodes))


def node_positions(scenario: Scenario) -> Floats:
    """Lay out the nodes in the unit square, as an (N, 2) array."""
    count = scenario.num_nodes
    if scenario.positions is not None:
        positions = np.array(scenario.positions)
    elif isinstance(scenario.links, str):
        angles = 2 * np.pi * np.arange(count) / count
        positions = np.column_stack([np.sin(angles), np.cos(angles)])
    else:
        positions = _embed_hop_counts(scenario.links, count)
    positions -= (positions.min(axis=0) + positions.max(axis=0)) / 2
    positions = 0.5 + positions / max(2 * np.abs(positions).max(), 1e-300)
    # Nodes at the same point would have no direction in which to move apart.
    positions += np.random.default_rng(0).uniform(-1e-3, 1e-3, positions.shape)
    spacing = node_spacing(count)
    for _ in range(300):
        one, two = KDTree(positions).query_pairs(0.99 * spacing, output_type="ndarray").T
        if len(one) == 0:
            break
        apart = positions[one] - positions[two]
        distance = np.maximum(np.linalg.norm(apart, axis=1, keepdims=True), 1e-9)
        push = 0.4 * apart / distance * (spacing - distance)
        np.add.at(positions, one, push)
        np.add.at(positions, two, -push)
        positions = np.clip(positions, 0.0, 1.0)
    return np.asarray(positions)


def _embed_hop_counts(links: np.ndarray, count: int) -> Floats:
    """Place the nodes by classical multidimensional scaling of their distances in hops."""
    graph = coo_array((np.ones(len(links)), tuple(links.T)), (count, count)).tocsr()
    hops = csgraph.shortest_path(graph, directed=False, unweighted=True)
    squared = np.where(np.isinf(hops), hops[np.isfinite(hops)].max() + 1, hops) ** 2
    centred = squared - squared.mean(axis=0) - squared.mean(axis=1, keepdims=True) + squared.mean()
    values, vectors = np.linalg.eigh(-centred)
    return np.asarray(vectors[:, -2:] * np.sqrt(np.abs(values[-2:])))
