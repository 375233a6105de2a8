"""The sets of services that fit a node: drawing one uniformly, and listing them.

ICE and the random policy draw sets, by a table or by rejection sampling. Best response lists them.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mec_env import Scenario
from mec_env.checks import Flags, Floats
from mec_env.compiled import Array, Record, below, helper, kernel, record, stream_key, uniform
from mec_env.formulas import MAX_LISTED_SERVICES, room_of, subsets

_STREAM = record(words="random")


class FeasibleSets(NamedTuple):
    """What it takes to draw uniformly from the sets that fit each node.

    Up to 12 services, all sets are listed by rising size and a node draws from those that fit.
    Beyond, each service joins with a chance that gives a set a probability in proportion to
    exp(-tilt * its size). Keeping one that fits with probability exp(-tilt * room left) undoes
    that exactly, for any tilt; a tilt at which the mean size is the room makes retries rare.
    """

    listed: Array  # (2**S,) Discrete actions by rising size, or empty
    counts: Array  # (N,) how many of them fit
    chances: Array  # (N, S)
    tilts: Array  # (N,)
    sizes: Array  # (S,)
    room: Array  # (N,)


@helper
def draw_set(sets: FeasibleSets, node: int, stream: Record, chosen: Array) -> None:
    """Draw a uniform feasible set for a node.

    Args:
        sets: The `feasible_sets` of the scenario.
        node: The node's index.
        stream: The random stream.
        chosen: (S,) where to write the set.
    """
    if len(sets.listed) > 0:
        action = sets.listed[below(stream, sets.counts[node])]
        for service in range(len(chosen)):
            chosen[service] = action >> service & 1
        return
    while True:
        room = sets.room[node]
        for service in range(len(chosen)):
            chosen[service] = uniform(stream) < sets.chances[node, service]
            room -= sets.sizes[service] * chosen[service]
        if room >= 0.0 and uniform(stream) < math.exp(-sets.tilts[node] * room):
            return


@kernel
def _draw_sets(sets: FeasibleSets, nodes: Array, streams: Array, chosen: Array) -> None:
    for index in range(len(nodes)):
        draw_set(sets, nodes[index], streams[0], chosen[index])


def feasible_sets(scenario: Scenario) -> FeasibleSets:
    """Prepare to draw sets.

    Args:
        scenario: The instance.

    Returns:
        The tables that `draw_set` and `random_sets` read.
    """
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
    """Draw a uniform feasible set for each of some nodes.

    Args:
        sets: The `feasible_sets` of the scenario.
        nodes: (K,) node indices, which may repeat.
        rng: One number is drawn from it.

    Returns:
        (K, S) the sets.
    """
    streams = np.zeros(1, _STREAM)
    streams["random"] = stream_key(rng)
    indices = np.array(nodes, np.int64)
    chosen = np.zeros((len(indices), len(sets.sizes)), np.bool_)
    _draw_sets(sets, indices, streams, chosen)
    return chosen


def candidate_sets(scenario: Scenario, node: int, current: Flags) -> Flags:
    """List the sets that a node could change to.

    Args:
        scenario: The instance.
        node: The node's index.
        current: (S,) its set now.

    Returns:
        (K, S) all sets that fit. Above 12 services, only single services and `current` with one
        service added, dropped or replaced.
    """
    if scenario.num_services <= MAX_LISTED_SERVICES:
        sets = subsets(scenario.num_services)
    else:
        single = np.eye(scenario.num_services, dtype=np.bool_)
        dropped = current & ~single[current]
        replaced = (dropped[:, None] | single[~current]).reshape(-1, len(single))
        sets = np.concatenate([current ^ single, single, replaced])
    return np.asarray(sets[sets @ scenario.service_storage_gb <= room_of(scenario)[node]])
