"""Small moves, most of which keep each service's capacity about level.

A good placement has one or two services on a node and little to spare for any service. Changing
one node's set at random nearly always starves a service, which is why ICE sticks. Trading
services or whole sets between nodes does not.
"""

from __future__ import annotations

from baselines.solvers.search_state import Walk
from mec_env.compiled import Array, Record, World, below, copy_set, fits, helper, small, uniform


@small
def _member(stream: Record, chosen: Array) -> int:
    """A random service of a set, or any service if the set is empty."""
    count = 0
    for service in range(len(chosen)):
        count += chosen[service]
    skip = below(stream, count)
    for service in range(len(chosen)):
        skip -= chosen[service]
        if skip < 0:
            return service
    return below(stream, len(chosen))


@small
def _holder(world: World, stream: Record, service: int) -> int:
    """The first node from a random start that caches a service, or that start."""
    nodes = world.head["nodes"]
    start = below(stream, nodes)
    for offset in range(nodes):
        node = (start + offset) % nodes
        if world.cache[node, service]:
            return int(node)
    return start


@small
def _change_one(stream: Record, chosen: Array) -> None:
    kind, new, old = uniform(stream), below(stream, len(chosen)), _member(stream, chosen)
    if kind < 0.15:
        for service in range(len(chosen)):
            chosen[service] = False
    elif kind < 0.75:
        chosen[old] = False
    if not 0.55 <= kind < 0.75:
        chosen[new] = True


@small
def _change_two(stream: Record, one: Array, two: Array, sparse: bool) -> None:
    # On a sparse graph two nodes serve different sources, so whole sets are seldom worth trading.
    kind = 0.26 + 0.74 * uniform(stream) if sparse else uniform(stream)
    mine, theirs = _member(stream, one), _member(stream, two)
    if kind < 0.3:  # trade whole sets
        for service in range(len(one)):
            one[service], two[service] = two[service], one[service]
    elif kind < 0.55:  # trade one service each
        one[mine] = two[theirs] = False
        one[theirs] = two[mine] = True
    elif kind < 0.7:  # hand one over
        one[mine], two[mine] = False, True
    elif kind < 0.85:  # hand one over, and take any other
        one[mine], two[mine] = False, True
        one[below(stream, len(one))] = True
    else:  # hand one over in place of one of theirs, and perhaps take any other
        one[mine] = two[theirs] = False
        two[mine] = True
        if kind < 0.95:
            one[below(stream, len(one))] = True


@helper
def propose(world: World, walk: Walk) -> int:
    """Fill in a move. Returns how many nodes it changes, or 0 if it is void or does not fit."""
    stream, movers, nodes = walk.states[0], walk.movers, world.head["nodes"]
    kind = uniform(stream)
    count = min(1 if kind < 0.25 else 2 if kind < 0.85 else 3, nodes)
    movers[0] = below(stream, nodes)
    first = world.nodes[movers[0]]
    for index in range(1, count):
        where = uniform(stream)
        if where < 0.2:  # a node that shares a service with the last
            movers[index] = _holder(world, stream, _member(stream, world.cache[movers[index - 1]]))
        elif where < 0.8:
            movers[index] = world.links[
                first["first"] + below(stream, first["last"] - first["first"])
            ]
        else:
            movers[index] = below(stream, nodes)
        if movers[index] == movers[0] or movers[index] == movers[index - 1]:
            return 0
    return change_sets(world, walk, count, False)


@small
def step_from(world: World, stream: Record, node: int) -> int:
    """A node one link away, or sometimes two, or the same one."""
    for _ in range(1 + (uniform(stream) < 0.3)):
        here = world.nodes[node]
        node = world.links[here["first"] + below(stream, here["last"] - here["first"])]
    return node


@helper
def propose_among(world: World, walk: Walk, region: Array, inside: Array) -> int:
    """As `propose`, for nodes of a region that are one or two links apart. `inside` flags them."""
    stream, movers, kind = walk.states[0], walk.movers, uniform(walk.states[0])
    count = 1 if kind < 0.4 else 2 if kind < 0.9 else 3
    movers[0] = region[below(stream, len(region))]
    for index in range(1, count):
        movers[index] = step_from(world, stream, movers[index - 1])
        if movers[index] in (movers[0], movers[index - 1]) or not inside[movers[index]]:
            return change_sets(world, walk, index, False)
    return change_sets(world, walk, count, False)


@small
def change_sets(world: World, walk: Walk, count: int, sparse: bool) -> int:
    """Give the movers new sets. Returns their number, or 0 if the move is void or does not fit."""
    stream, movers, sets = walk.states[0], walk.movers, walk.proposed
    for index in range(count):
        copy_set(world.cache[movers[index]], sets[index])
    if count == 1:
        _change_one(stream, sets[0])
    for index in range(count - 1):
        _change_two(stream, sets[index], sets[index + 1], sparse)
    changed = False
    for index in range(count):
        if not fits(world, movers[index], sets[index]):
            return 0
        for service in range(sets.shape[1]):
            changed |= sets[index, service] != world.cache[movers[index], service]
    return int(count * changed)
