"""The sets of services that fit a node."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from baselines.kernels.gibbs import FeasibleSets, draw_sets
from baselines.kernels.walk import STATE
from mec_env import Scenario
from mec_env.checks import Flags, Floats
from mec_env.kernels.layout import MAX_LISTED_SERVICES
from mec_env.scenario.generator import stream_key
from mec_env.scenario.packing import room_of
from mec_env.scheduling.evaluator import subsets


def feasible_sets(scenario: Scenario) -> FeasibleSets:
    """The tables for drawing each node's sets uniformly."""
    sizes, room = scenario.service_storage_gb.copy(), room_of(scenario)
    listed, counts = np.zeros((2, 0), np.int64)
    chances, tilts = np.zeros((0, 0)), np.zeros(0)
    if scenario.num_services <= MAX_LISTED_SERVICES:
        totals = subsets(scenario.num_services) @ sizes
        listed = np.argsort(totals, kind="stable")
        counts = np.searchsorted(totals[listed], room, "right")
    else:
        chances, tilts = _tilted(sizes, room)
    return FeasibleSets(listed, counts, chances, tilts, sizes, room)


def _tilted(sizes: Floats, room: Floats) -> tuple[Floats, Floats]:
    """Bisect for the tilt at which a node's mean set just fills it."""
    possible = sizes <= room[:, None]
    low, high = np.zeros(len(room)), 2.0 * len(sizes) / np.maximum(room, 1e-300)
    for _ in range(20):
        tilts = (low + high) / 2
        chances = possible / (1.0 + np.exp(np.minimum(tilts[:, None] * sizes * possible, 700.0)))
        over = chances @ sizes > room
        low, high = np.where(over, tilts, low), np.where(over, high, tilts)
    return chances, tilts


def random_sets(sets: FeasibleSets, nodes: ArrayLike, rng: np.random.Generator) -> Flags:
    """A uniform feasible set for each of some nodes."""
    states = np.zeros(1, STATE)
    states["random"] = stream_key(rng)
    indices = np.array(nodes, np.int64)
    chosen = np.zeros((len(indices), len(sets.sizes)), np.bool_)
    draw_sets(sets, indices, states, chosen)
    return chosen


def candidate_sets(scenario: Scenario, node: int, current: Flags) -> Flags:
    """All sets that fit a node; above 12 services, those near `current`, and single services.

    Near means with one service added, dropped, or replaced by another.
    """
    if scenario.num_services <= MAX_LISTED_SERVICES:
        sets = subsets(scenario.num_services)
    else:
        single = np.eye(scenario.num_services, dtype=np.bool_)
        dropped = current & ~single[current]
        replaced = (dropped[:, None] | single[~current]).reshape(-1, len(single))
        sets = np.concatenate([current ^ single, single, replaced])
    return np.asarray(sets[sets @ scenario.service_storage_gb <= room_of(scenario)[node]])
