"""What the acting node sees: a row of features for each service, and its legal actions."""

from __future__ import annotations

import numpy as np

from mec_env.kernels.jit import helper, small
from mec_env.kernels.layout import Array, World

# "Nearby" is the acting node and its neighbours. "Holders" are neighbours that cache the service,
# "settled" ones have acted in this round, and "next_k" is the k-th neighbour still to act in it.
# docs/environment.md gives each formula.
AHEAD = 11
SERVICE_FEATURES = (
    "size",
    "size_over_storage",
    "cycles",
    "local_demand",
    "nearby_demand",
    "nearby_share",
    "cached",
    "own_rate",
    "solo_rate",
    "edge_share",
    "log_level",
    "log_cost",
    "log_cloud_rate",
    "cloud_price",
    "demand_trend",
    "loading_cost",
    *(f"{who}_{what}" for who in ("holders", "settled") for what in ("copies", "rate", "delay", "demand")),
    *(f"next_{k}_demand" for k in range(1, AHEAD + 1)),
)
NODE_FEATURES = (
    "cpu",
    "storage",
    "lan_delay",
    "time_left",
    "last_round",
    "waiting",
    "nodes_per_service",
    *(f"next_{k}_{what}" for what in ("cpu", "lan_delay") for k in range(1, AHEAD + 1)),
)
FEATURES = SERVICE_FEATURES + NODE_FEATURES
LIMIT = 10.0  # every feature is clipped to this, either way
_HOLDERS, _SETTLED, _NEXT = map(FEATURES.index, ("holders_copies", "settled_copies", "next_1_demand"))
_NEXT_CPU = NODE_FEATURES.index("next_1_cpu")
_SHARED, _WIDTH = len(SERVICE_FEATURES), len(FEATURES)
_TINY = 1e-30
_PER_DELAY, _PER_CPU = 1 / 0.003, 1 / 75.0  # the middles of the paper's ranges
_Sums = tuple[float, float, float, float]


@small
def _log(value: float) -> float:
    return float(np.log(np.float32(value + _TINY)))


@small
def _share(part: float, rest: float) -> float:
    """part / (part + rest): a ratio squeezed into [0, 1], with 1 at one half."""
    return part / (part + rest + _TINY)


@small
def _line_up(world: World) -> tuple[int, int]:
    """List the acting node's neighbours in `world.pipes`: the waiting ones, then the settled.

    Returns where each of the two parts ends.
    """
    acting = world.head["node"]
    node, count, waiting = world.nodes[acting], 0, 0
    for wanted in (True, False):
        waiting = count
        for link in range(node["first"], node["last"]):
            other = world.links[link]
            world.pipes[count]["node"] = other
            count += (world.nodes[other]["waiting"] == wanted) & (other != acting)
    return waiting, count


@small
def _describe_node(world: World, waiting: int, row: Array) -> None:
    """Write the features that all rows share."""
    head = world.head
    node, left = world.nodes[head["node"]], head["horizon"] - head["time"]
    row[0] = node["cpu"] * _PER_CPU
    row[1] = node["storage"] * (1 / 150)
    row[2] = node["delay"] * _PER_DELAY
    row[3] = left / head["horizon"]
    row[4] = left <= head["nodes"] or head["slots"] > 0
    row[5] = _share(waiting, AHEAD)
    row[6] = _share(node["last"] - node["first"], len(world.services))
    for ahead in range(min(waiting, AHEAD)):
        other = world.nodes[world.pipes[ahead]["node"]]
        row[_NEXT_CPU + ahead] = other["cpu"] * _PER_CPU
        row[_NEXT_CPU + AHEAD + ahead] = other["delay"] * _PER_DELAY


@small
def _add_holders(world: World, service: int, start: int, stop: int, sums: _Sums) -> _Sums:
    """Add up copies, rates, rates times delays, and arrivals, over some of the listed neighbours."""
    copies, rate, delay, arrivals = sums
    for index in range(np.uint64(start), np.uint64(stop)):
        node = np.uint64(world.pipes[index]["node"])  # unsigned: no test for a negative index
        cell, holds = world.cells[node, service], 1.0 * world.cache[node, service]
        copies += holds
        rate += cell["rate"]
        delay += cell["rate"] * world.nodes[node]["delay"]
        arrivals += holds * cell["arrival"]
    return copies, rate, delay, arrivals


@small
def _describe_holders(sums: _Sums, reach: float, per_reach: float, row: Array) -> None:
    copies, rate, delay, arrivals = sums
    row[0] = _share(copies, 2.0)
    row[1] = _share(rate, reach)
    row[2] = delay * _PER_DELAY / (rate + _TINY)
    row[3] = arrivals * per_reach


@small
def _describe_service(world: World, service: int, waiting: int, listed: int, row: Array) -> None:
    head, record = world.head, world.services[service]
    node, cell = world.nodes[head["node"]], world.cells[head["node"], service]
    reach, demand = cell["reach"], record["demand"]
    per_reach, per_demand = 1.0 / (reach + _TINY), 1.0 / (demand + _TINY)
    row[0] = record["size"] * (1 / 50)
    row[1] = min(record["size"] / (node["room"] + _TINY), 2.0)
    row[2] = record["cycles"] * (1 / 0.3)
    row[3] = cell["arrival"] * per_reach
    row[4] = _log(reach * (1 / 150))
    row[5] = reach * per_demand
    row[6] = world.cache[head["node"], service]
    row[7] = _share(cell["rate"], reach)
    row[8] = _share(node["cpu"], reach * record["cycles"])
    row[9] = (demand - record["cloud_load"] - record["unserved"]) * per_demand
    row[10] = 0.5 * _log(record["level"] * 50.0)
    row[11] = 0.5 * _log(record["cost"] * 50.0)
    row[12] = _log(record["cloud_rate"] * per_demand)
    row[13] = _share(record["cloud_price"], 0.1)
    row[14] = 2.0 * (demand - record["last_demand"]) / (demand + record["last_demand"] + _TINY)
    row[15] = _share(head["loading_price"] * record["size"], 0.001)
    settled = _add_holders(world, service, waiting, listed, (0.0, 0.0, 0.0, 0.0))
    _describe_holders(settled, reach, per_reach, row[_SETTLED:])
    _describe_holders(_add_holders(world, service, 0, waiting, settled), reach, per_reach, row[_HOLDERS:])
    for ahead in range(min(waiting, AHEAD)):
        other = np.uint64(world.pipes[ahead]["node"])
        row[_NEXT + ahead] = min(world.cells[other, service]["arrival"] * per_reach, 1.0)


@helper
def observe(world: World, out: Array) -> None:
    """Write S rows of FEATURES into a flat array."""
    waiting, listed = _line_up(world)
    for index in range(_WIDTH):
        out[index] = 0.0
    _describe_node(world, waiting, out[_SHARED:])
    for service in range(1, len(world.services)):
        row = out[service * _WIDTH :]
        for index in range(_NEXT, _WIDTH):
            row[index] = out[index]
    for service in range(len(world.services)):
        _describe_service(world, service, waiting, listed, out[service * _WIDTH :])
    limit = np.float32(LIMIT)
    for index in range(len(out)):
        out[index] = min(max(out[index], -limit), limit)


@helper
def list_sizes(world: World, sizes: Array) -> None:
    """The size of every set of services, by its Discrete action."""
    sizes[0] = 0.0
    for service in range(len(world.services)):
        half, size = 1 << service, world.services[service]["size"]
        lower, upper = sizes[:half], sizes[half : 2 * half]
        for action in range(half):
            upper[action] = lower[action] + size


@helper
def write_mask(world: World, node: int, sizes: Array, mask: Array) -> None:
    """A node's legal actions: sets if `sizes` lists them, else (may skip, may cache) pairs."""
    room = world.nodes[node]["room"]
    for action in range(len(sizes)):
        mask[action] = sizes[action] <= room
    if len(sizes) == 0:
        for service in range(len(world.services)):
            mask[2 * service] = True
            mask[2 * service + 1] = world.services[service]["size"] <= room
