"""ICE: Gibbs sampling of placements (the paper's Algorithm 1)."""

from __future__ import annotations

import math
from typing import NamedTuple

from baselines.kernels.walk import Walk, try_move
from mec_env.kernels.jit import helper, kernel
from mec_env.kernels.layout import Array, Record, Worlds, view
from mec_env.kernels.streams import below, uniform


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
def _draw_set(sets: FeasibleSets, node: int, stream: Record, chosen: Array) -> None:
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
def draw_sets(sets: FeasibleSets, nodes: Array, states: Array, chosen: Array) -> None:
    """A uniform feasible set for each of `nodes`."""
    for index in range(len(nodes)):
        _draw_set(sets, nodes[index], states[0], chosen[index])


@kernel
def run_chain(worlds: Worlds, walk: Walk, sets: FeasibleSets, omega: float, trace: Array) -> None:
    """Run one iteration for each entry of `trace`, and record the chain's cost there.

    A proposal is accepted with probability 1 / (1 + exp(rise / omega)). For a uniform u that is
    the event rise < omega * log((1 - u) / u), which cannot overflow.
    """
    world, state = view(worlds, 0), walk.states[0]
    for iteration in range(len(trace)):
        walk.movers[0] = below(state, world.head["nodes"])
        _draw_set(sets, walk.movers[0], state, walk.proposed[0])
        draw = uniform(state)
        try_move(world, walk, 1, omega * math.log((1.0 - draw) / draw))
        trace[iteration] = state["cost"]
