"""Exact routing that is repaired only where a move disturbs it.

The scheduler's flows are all coupled through the cloud's queue, so a solve visits every node. Here
the cloud has a fixed price for a while. The trees of the flow then rest on that price one by one,
and a change spreads only as far as prices move. The flows stay feasible and are costed in full, so
the result is never below the true objective, and equals it at the right price.

Vertex n is the source at node n, and N + n its queue. Arc i leads from the source whose neighbour
list holds position i to the queue `links[i]`. It is out of the forest while its flow is below 0.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from mec_env.compiled import Array, Record, World, fill, helper, record, set_pipe, small

# One service at one node. bill: what a task from there pays; price: what the queue asks.
SPOT = record(floats="bill rate price load cost", integers="saved_in")
TOTAL = record(floats="cloud_price overload edge_load edge_cost cost", integers="saved_in")
VERTEX = record(floats="offset net", integers="above arc depth walked_in", flags="pending stacked")
BOOKS = record(integers="trial saved walks stacked")
_SAVING = 1e-7  # of a bill; a smaller one is not pursued


class Forest(NamedTuple):
    """Every service's flows. Arrays with a first axis of 2 also hold the state before the trial."""

    spots: Array  # (2, S, N) SPOT
    flows: Array  # (2, S, links)
    totals: Array  # (2, S) TOTAL
    mirror: Array  # (links,) the same link in the other node's list
    vertices: Array  # (2N,) VERTEX, scratch
    order: Array  # (2N,) scratch: a tree, breadth first
    stack: Array  # (2N,) scratch: vertices whose trees are to be solved
    journal: Array  # (S * N,) the spots that the trial has changed
    books: Array  # (1,) BOOKS


@small
def toll(world: World, source: int, queue: int) -> float:
    """What a task pays on an arc."""
    return float(world.nodes[queue]["delay"] * (source != queue))


@small
def load_at(world: World, rate: float, price: float) -> float:
    """The load at which a queue's marginal cost is `price`."""
    load = rate - math.sqrt(rate / max(price, 1e-100))
    return float(max(min(load, rate - world.head["epsilon"]), 0.0))


@small
def _save(world: World, forest: Forest, service: int, node: int) -> None:
    books, spot = forest.books[0], forest.spots[0, service, node]
    if spot["saved_in"] != books["trial"]:
        spot["saved_in"] = books["trial"]
        forest.spots[1, service, node] = spot
        for arc in range(world.nodes[node]["first"], world.nodes[node]["last"]):
            forest.flows[1, service, arc] = forest.flows[0, service, arc]
        forest.journal[books["saved"]] = service * world.head["nodes"] + node
        books["saved"] += 1


@helper
def end_trial(world: World, forest: Forest, keep: bool) -> None:
    """Keep or undo all that has changed since the last call."""
    books = forest.books[0]
    for entry in forest.journal[: 0 if keep else books["saved"]]:
        service, node = divmod(entry, world.head["nodes"])
        forest.spots[0, service, node] = forest.spots[1, service, node]
        forest.totals[0, service] = forest.totals[1, service]
        for arc in range(world.nodes[node]["first"], world.nodes[node]["last"]):
            forest.flows[0, service, arc] = forest.flows[1, service, arc]
    books["trial"] += 1
    books["saved"] = 0


@small
def disturb(forest: Forest, at: int) -> None:
    """Have a vertex's tree solved again."""
    vertex, books = forest.vertices[at], forest.books[0]
    vertex["pending"] = True
    if not vertex["stacked"]:
        vertex["stacked"], forest.stack[books["stacked"]] = True, at
        books["stacked"] += 1


@small
def _set_load(total: Record, spot: Record, load: float, cost: float) -> None:
    total["edge_load"] += load - spot["load"]
    total["edge_cost"] += cost - spot["cost"]
    spot["load"], spot["cost"] = load, cost


@helper
def take_rate(world: World, forest: Forest, service: int, node: int) -> None:
    """Give a queue the rate that it has in the world. One that is gone lets its sources go."""
    total, spot = forest.totals[0, service], forest.spots[0, service, node]
    if total["saved_in"] != forest.books[0]["trial"]:
        total["saved_in"] = forest.books[0]["trial"]
        forest.totals[1, service] = total
    _save(world, forest, service, node)
    spot["rate"] = world.cells[node, service]["rate"]
    if spot["rate"] > world.head["epsilon"]:
        disturb(forest, world.head["nodes"] + node)
        return
    spot["price"] = math.inf
    _set_load(total, spot, 0.0, 0.0)
    for link in range(world.nodes[node]["first"], world.nodes[node]["last"]):
        if forest.flows[0, service, forest.mirror[link]] >= 0.0:
            _save(world, forest, service, world.links[link])
            forest.flows[0, service, forest.mirror[link]] = -1.0
            disturb(forest, world.links[link])


@small
def _walk(world: World, forest: Forest, service: int, root: int) -> int:
    """List a tree in `order`, with prices relative to its root. Returns its size."""
    nodes, vertices, flows = world.head["nodes"], forest.vertices, forest.flows[0, service]
    forest.books[0]["walks"] += 1
    forest.order[0], size, done = root, 1, 0
    vertices[root]["arc"], vertices[root]["depth"], vertices[root]["offset"] = -1, 0, 0.0
    while done < size:
        at = forest.order[done]
        here, node = vertices[at], at - nodes * (at >= nodes)
        here["walked_in"], here["pending"] = forest.books[0]["walks"], False
        _save(world, forest, service, node)
        done += 1
        for link in range(world.nodes[node]["first"], world.nodes[node]["last"]):
            arc, other = link if at < nodes else forest.mirror[link], world.links[link]
            if flows[arc] >= 0.0 and arc != here["arc"]:
                forest.order[size] = other + nodes * (at < nodes)
                child = vertices[forest.order[size]]
                rise = -toll(world, node, other) if at < nodes else toll(world, other, node)
                child["above"], child["arc"], child["depth"] = at, arc, here["depth"] + 1
                child["offset"] = here["offset"] + rise
                size += 1
    return size


@small
def _price(world: World, forest: Forest, service: int, size: int) -> None:
    """Water-fill the listed tree. Its dearest source sends the cloud what it can do cheaper."""
    nodes, vertices, pipes = world.head["nodes"], forest.vertices, world.pipes
    spots, total = forest.spots[0, service], forest.totals[0, service]
    supply, top, dearest = 0.0, -math.inf, -1
    for at in forest.order[:size]:
        if at < nodes:
            vertices[at]["net"] = world.cells[at, service]["arrival"]
            supply += vertices[at]["net"]
            if vertices[at]["offset"] > top:
                top, dearest = vertices[at]["offset"], at
    if dearest < 0:  # a queue on its own
        spot = spots[forest.order[0] - nodes]
        spot["price"] = 1.0 / spot["rate"]
        _set_load(total, spot, 0.0, 0.0)
        return
    level, guess, taken, queues = total["cloud_price"], spots[dearest]["bill"], 0.0, 0
    for at in forest.order[:size]:
        if at >= nodes:
            rate, lag = spots[at - nodes]["rate"], top - vertices[at]["offset"]
            set_pipe(pipes[queues], at, rate, 0.0, rate - world.head["epsilon"], lag)
            pipes[queues]["load"] = load_at(world, rate, level - lag)
            taken += pipes[queues]["load"]
            queues += 1
    if taken > supply:
        level = min(level, fill(pipes[:queues], supply, guess if guess < level else 0.0)[0])
    else:
        vertices[dearest]["net"] -= supply - taken
    for index in range(queues):
        vertices[pipes[index]["node"]]["net"] = pipes[index]["load"]
    for at in forest.order[:size]:
        price = level + (vertices[at]["offset"] - top)
        if at < nodes:
            spots[at]["bill"] = price
        else:
            spot, load = spots[at - nodes], vertices[at]["net"]
            spot["price"] = max(price, 1.0 / spot["rate"])
            _set_load(total, spot, load, load / (spot["rate"] - load))


@small
def _move(forest: Forest, service: int, size: int) -> int:
    """Move the tree's flows towards its solution. Returns the vertex under an arc that ran dry."""
    vertices, flows, step, dry = forest.vertices, forest.flows[0, service], 1.0, -1
    for position in range(size - 1, 0, -1):  # leaves first: "net" becomes its arc's target
        vertex = vertices[forest.order[position]]
        target, flow = vertex["net"], flows[vertex["arc"]]
        vertices[vertex["above"]]["net"] -= target
        if target < 0.0 and flow / (flow - target) < step:
            step, dry = flow / (flow - target), forest.order[position]
    for at in forest.order[1:size]:
        flow = (1.0 - step) * flows[vertices[at]["arc"]] + step * vertices[at]["net"]
        flows[vertices[at]["arc"]] = flow if flow > 0.0 else 0.0
    return dry


@small
def _charge_tolls(world: World, forest: Forest, service: int, size: int) -> None:
    """Add to each queue's cost what its imports pay."""
    nodes, total = world.head["nodes"], forest.totals[0, service]
    for at in forest.order[1:size]:
        vertex = forest.vertices[at]
        source, queue = min(at, vertex["above"]), max(at, vertex["above"]) - nodes
        paid = toll(world, source, queue) * forest.flows[0, service, vertex["arc"]]
        forest.spots[0, service, queue]["cost"] += paid
        total["edge_cost"] += paid


@small
def _best_arc(world: World, forest: Forest, service: int, size: int) -> int:
    """Of the arcs that touch the listed tree, the one that saves a task most, or -1."""
    nodes, spots, best, most = world.head["nodes"], forest.spots[0, service], -1, 0.0
    for at in forest.order[:size]:
        node = at - nodes * (at >= nodes)
        for link in range(world.nodes[node]["first"], world.nodes[node]["last"]):
            source, queue = (node, world.links[link]) if at < nodes else (world.links[link], node)
            saving = spots[source]["bill"] * (1.0 - _SAVING) - spots[queue]["price"]
            if saving > most and saving - toll(world, source, queue) > most:
                arc = link if at < nodes else forest.mirror[link]
                if forest.flows[0, service, arc] < 0.0:
                    best, most = arc, saving - toll(world, source, queue)
    return best


@small
def _enter(world: World, forest: Forest, service: int, arc: int) -> None:
    """Add an arc. If it closes a cycle, push flow round that, and cut the arc that runs dry."""
    nodes, vertices, flows = world.head["nodes"], forest.vertices, forest.flows[0, service]
    source, queue = world.links[forest.mirror[arc]], nodes + world.links[arc]
    _save(world, forest, service, source)
    push, dry = 0.0, -1
    if vertices[source]["walked_in"] == vertices[queue]["walked_in"]:
        for pushing in (False, True):
            left, right = source, queue
            while left != right:
                from_left = vertices[left]["depth"] >= vertices[right]["depth"]
                at = left if from_left else right
                index, falls = vertices[at]["arc"], (at < nodes) == from_left
                if pushing:
                    flows[index] += -push if falls else push
                elif falls and (dry < 0 or flows[index] < push):
                    push, dry = flows[index], index
                left, right = (
                    (vertices[at]["above"], right) if from_left else (left, vertices[at]["above"])
                )
        flows[dry] = -1.0
    flows[arc] = push
    disturb(forest, source)


@helper
def repair(world: World, forest: Forest, service: int, patience: int) -> float:
    """Solve the disturbed trees, and those that they disturb. Returns the service's cost.

    That is infinite if it takes more than `patience` solves, as rounding could make it circle.
    """
    books, total, about = forest.books[0], forest.totals[0, service], world.services[service]
    while books["stacked"] > 0:
        books["stacked"] -= 1
        root = forest.stack[books["stacked"]]
        forest.vertices[root]["stacked"] = False
        if forest.vertices[root]["pending"] and patience > 0:
            patience -= 1
            size = _walk(world, forest, service, root)
            _price(world, forest, service, size)
            dry = _move(forest, service, size)
            if dry >= 0:
                forest.flows[0, service, forest.vertices[dry]["arc"]] = -1.0
                disturb(forest, forest.vertices[dry]["above"])
                disturb(forest, dry)
                continue
            _charge_tolls(world, forest, service, size)
            arc = _best_arc(world, forest, service, size)
            if arc >= 0:
                _enter(world, forest, service, arc)
    demand, rate = about["demand"], about["cloud_rate"]
    cloud = demand - total["edge_load"]
    cloud *= cloud > 1e-8 * demand
    unserved = cloud - max(rate - world.head["epsilon"], 0.0)
    if patience == 0:
        total["cost"] = math.inf
    elif unserved > 0.0:
        total["cost"] = total["overload"] * (1.0 + unserved / demand)
    elif demand > 0.0:
        outsourcing = cloud / (rate - cloud) + cloud * about["cloud_price"]
        total["cost"] = (total["edge_cost"] + outsourcing) / demand
    return float(total["cost"])
