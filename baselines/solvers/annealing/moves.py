"""The neighbourhood that annealing searches: add, drop, hand over or swap services.

A good placement has one or two services on a node, and little capacity to spare for any service.
Changing one node's set at random then nearly always overloads a service, which is why ICE gets
stuck. Swapping services or whole sets among two or three nodes keeps the capacities about level.
"""

from __future__ import annotations

from baselines.solvers.search_state import SearchState
from mec_env.compiled import Array, Record, World, below, copy_set, fits, helper, small, uniform


@small
def _random_service(stream: Record, chosen: Array) -> int:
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
def _node_caching(world: World, stream: Record, service: int) -> int:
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
    """Keep a single service, replace one, drop one, or add one."""
    kind, new, old = uniform(stream), below(stream, len(chosen)), _random_service(stream, chosen)
    if kind < 0.15:
        for service in range(len(chosen)):
            chosen[service] = False
    elif kind < 0.75:
        chosen[old] = False
    if not 0.55 <= kind < 0.75:
        chosen[new] = True


@small
def _change_two(stream: Record, one: Array, two: Array, sparse: bool) -> None:
    """Move services between two sets."""
    # On a sparse graph two nodes serve different sources, so whole sets are seldom worth swapping.
    kind = 0.26 + 0.74 * uniform(stream) if sparse else uniform(stream)
    mine, theirs = _random_service(stream, one), _random_service(stream, two)
    if kind < 0.3:  # swap whole sets
        for service in range(len(one)):
            one[service], two[service] = two[service], one[service]
    elif kind < 0.55:  # swap one service each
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
def propose(world: World, state: SearchState) -> int:
    """Draw a move of up to three nodes, from anywhere in the network.

    Args:
        world: The instance and its current placement.
        state: The search, into which the move is written.

    Returns:
        How many nodes the move changes, or 0 if it changes nothing or does not fit.
    """
    stream, move_nodes, nodes = state.scalars[0], state.move_nodes, world.head["nodes"]
    kind = uniform(stream)
    count = min(1 if kind < 0.25 else 2 if kind < 0.85 else 3, nodes)
    move_nodes[0] = below(stream, nodes)
    first = world.nodes[move_nodes[0]]
    for index in range(1, count):
        where = uniform(stream)
        if where < 0.2:  # a node that shares a service with the last
            service = _random_service(stream, world.cache[move_nodes[index - 1]])
            move_nodes[index] = _node_caching(world, stream, service)
        elif where < 0.8:
            move_nodes[index] = world.links[
                first["first"] + below(stream, first["last"] - first["first"])
            ]
        else:
            move_nodes[index] = below(stream, nodes)
        if move_nodes[index] == move_nodes[0] or move_nodes[index] == move_nodes[index - 1]:
            return 0
    return change_sets(world, state, count, False)


@small
def random_neighbour(world: World, stream: Record, node: int) -> int:
    """Take one random step along the links, or sometimes two.

    Args:
        world: The instance and its current placement.
        stream: The random stream.
        node: Where to begin.

    Returns:
        The node that is reached, which may be the same one.
    """
    for _ in range(1 + (uniform(stream) < 0.3)):
        here = world.nodes[node]
        node = world.links[here["first"] + below(stream, here["last"] - here["first"])]
    return node


@helper
def propose_in_region(world: World, state: SearchState, region: Array, inside: Array) -> int:
    """Draw a move of up to three nodes of a region, each one or two links from the last.

    Args:
        world: The instance and its current placement.
        state: The search, into which the move is written.
        region: The region's nodes.
        inside: (N,) whether each node is in the region.

    Returns:
        How many nodes the move changes, or 0 if it changes nothing or does not fit.
    """
    stream, move_nodes, kind = state.scalars[0], state.move_nodes, uniform(state.scalars[0])
    count = 1 if kind < 0.4 else 2 if kind < 0.9 else 3
    move_nodes[0] = region[below(stream, len(region))]
    for index in range(1, count):
        move_nodes[index] = random_neighbour(world, stream, move_nodes[index - 1])
        node = move_nodes[index]
        if node in (move_nodes[0], move_nodes[index - 1]) or not inside[node]:
            return change_sets(world, state, index, False)
    return change_sets(world, state, count, False)


@small
def change_sets(world: World, state: SearchState, count: int, sparse: bool) -> int:
    """Draw new sets for the move's nodes.

    Args:
        world: The instance and its current placement.
        state: The search, whose `move_nodes` are read and whose `proposed` are written.
        count: How many nodes the move changes.
        sparse: Whether to swap whole sets only seldom.

    Returns:
        `count`, or 0 if no set is new or one does not fit.
    """
    stream, move_nodes, sets = state.scalars[0], state.move_nodes, state.proposed
    for index in range(count):
        copy_set(world.cache[move_nodes[index]], sets[index])
    if count == 1:
        _change_one(stream, sets[0])
    for index in range(count - 1):
        _change_two(stream, sets[index], sets[index + 1], sparse)
    changed = False
    for index in range(count):
        if not fits(world, move_nodes[index], sets[index]):
            return 0
        for service in range(sets.shape[1]):
            changed |= sets[index, service] != world.cache[move_nodes[index], service]
    return int(count * changed)
