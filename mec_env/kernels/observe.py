"""What the acting node sees: a row of features for each service, and its legal actions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mec_env.kernels.jit import choose, helper, small
from mec_env.kernels.layout import Array, World, record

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
    *(
        f"{who}_{what}"
        for who in ("holders", "settled")
        for what in ("copies", "rate", "delay", "demand")
    ),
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
_HOLDERS, _SETTLED, _NEXT = map(
    FEATURES.index, ("holders_copies", "settled_copies", "next_1_demand")
)
_NEXT_CPU = NODE_FEATURES.index("next_1_cpu")
_SHARED = len(SERVICE_FEATURES)
_TINY = 1e-30
_PER_DELAY, _PER_CPU = 1 / 0.003, 1 / 75.0  # the middles of the paper's ranges
_ROOT_HALF, _LOG_TWO = np.sqrt(0.5).view(np.int64), np.log(2.0)
STEADY = record(floats="demand per_demand log_demand log_cloud_rate cloud_price trend loading")


class Sight(NamedTuple):
    """What is kept from one observation to the next, to make them cheap."""

    steady: Array  # (S,) STEADY
    held: Array  # (N, 4S) float32: if cached, a service's 1, rate, rate times delay, and arrivals
    sums: Array  # (2, 4S) float32 scratch


@small
def _log(value: float) -> float:
    """The logarithm to 1e-7, by its series: a library call would spill every register."""
    bits = np.float64(value + _TINY).view(np.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)  # from sqrt(1/2) to sqrt(2)
    z = (mantissa - 1.0) / (mantissa + 1.0)
    zz = z * z
    return float(exponent * _LOG_TWO + z * (2.0 + zz * (2 / 3 + zz * (2 / 5 + zz * (2 / 7)))))


@small
def _share(part: float, rest: float) -> float:
    """part / (part + rest): a ratio squeezed into [0, 1], with 1 at one half."""
    return part / (part + rest + _TINY)


@small
def note_set(world: World, sight: Sight, node: int) -> None:
    """Record what a node adds to its neighbours' sums, after its set or the demand has changed."""
    row, delay = sight.held[node], world.nodes[node]["delay"] * _PER_DELAY
    for service in range(len(world.services)):
        cell, holds = world.cells[node, service], world.cache[node, service]
        row[4 * service] = holds
        row[4 * service + 1] = cell["rate"]
        row[4 * service + 2] = cell["rate"] * delay
        row[4 * service + 3] = choose(holds, cell["arrival"], 0.0)


@helper
def note_demand(world: World, sight: Sight, first: bool) -> None:
    """Work out the features that stay the same until the demand moves."""
    for service in range(len(world.services)):
        record, steady = world.services[service], sight.steady[service]
        demand = record["demand"]
        before = demand if first else steady["demand"]
        steady["demand"], steady["per_demand"] = demand, 1.0 / (demand + _TINY)
        steady["log_demand"] = _log(demand * (1 / 150))
        steady["log_cloud_rate"] = _log(record["cloud_rate"] * steady["per_demand"])
        steady["cloud_price"] = _share(record["cloud_price"], 0.1)
        steady["trend"] = 2.0 * (demand - before) / (demand + before + _TINY)
        steady["loading"] = _share(world.head["loading_price"] * record["size"], 0.001)
    for node in range(world.head["nodes"]):
        note_set(world, sight, node)


@small
def _survey(world: World, sight: Sight) -> int:
    """Sum the settled and the waiting neighbours, and list the waiting. Returns their number."""
    acting = world.head["node"]
    for index in range(sight.sums.shape[1]):
        sight.sums[0, index] = sight.sums[1, index] = 0.0
    waiting = 0
    for other in world.links[world.nodes[acting]["first"] : world.nodes[acting]["last"]]:
        node = np.uint64(other)  # unsigned indices skip the test for a negative one
        if other != acting:
            waits = np.uint64(world.nodes[node]["waiting"])
            sums, held = sight.sums[waits], sight.held[node]
            for index in range(len(sums)):
                sums[index] += held[index]
            world.pipes[waiting]["node"] = other
            waiting += int(world.nodes[node]["waiting"])
    return waiting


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
        other = world.nodes[np.uint64(world.pipes[ahead]["node"])]
        row[_NEXT_CPU + ahead] = other["cpu"] * _PER_CPU
        row[_NEXT_CPU + AHEAD + ahead] = other["delay"] * _PER_DELAY


@small
def _describe_holders(sums: Array, reach: float, per_reach: float, row: Array) -> None:
    copies, rate, delay, arrivals = sums[0], sums[1], sums[2], sums[3]
    row[0] = copies / (copies + np.float32(2.0))
    row[1] = _share(rate, reach)
    row[2] = delay / (rate + np.float32(_TINY))
    row[3] = arrivals * per_reach


@small
def _describe_services(world: World, sight: Sight, waiting: int, out: Array) -> None:
    acting = world.head["node"]
    cells, cached, cpu = world.cells[acting], world.cache[acting], world.nodes[acting]["cpu"]
    per_room = 1.0 / (world.nodes[acting]["room"] + _TINY)
    settled, holders = sight.sums[0], sight.sums[1]
    for index in range(len(holders)):
        holders[index] += settled[index]
    for service in range(len(world.services)):
        record, steady, cell = world.services[service], sight.steady[service], cells[service]
        row, reach = out[service], cell["reach"]
        per_reach, log_reach = steady["per_demand"], steady["log_demand"]
        if reach != steady["demand"]:
            per_reach, log_reach = 1.0 / (reach + _TINY), _log(reach * (1 / 150))
        served = steady["demand"] - record["cloud_load"] - record["unserved"]
        row[0] = record["size"] * (1 / 50)
        row[1] = min(record["size"] * per_room, 2.0)
        row[2] = record["cycles"] * (1 / 0.3)
        row[3] = cell["arrival"] * per_reach
        row[4] = log_reach
        row[5] = reach * steady["per_demand"]
        row[6] = cached[service]
        row[7] = _share(cell["rate"], reach)
        row[8] = _share(cpu, reach * record["cycles"])
        row[9] = served * steady["per_demand"]
        row[10] = 0.5 * _log(record["level"] * 50.0)
        row[11] = 0.5 * _log(record["cost"] * 50.0)
        row[12] = steady["log_cloud_rate"]
        row[13] = steady["cloud_price"]
        row[14] = steady["trend"]
        row[15] = steady["loading"]
        _describe_holders(holders[4 * service :], reach, per_reach, row[_HOLDERS:])
        _describe_holders(settled[4 * service :], reach, per_reach, row[_SETTLED:])
        for ahead in range(min(waiting, AHEAD)):
            other = np.uint64(world.pipes[ahead]["node"])
            row[_NEXT + ahead] = world.cells[other, service]["arrival"] * per_reach


@small
def observe(world: World, sight: Sight, out: Array) -> None:
    """Write the (S, F) features."""
    waiting, first = _survey(world, sight), out[0]
    for index in range(len(first)):
        first[index] = 0.0
    _describe_node(world, waiting, first[_SHARED:])
    for service in range(1, len(out)):
        row = out[service]
        for index in range(len(row)):
            row[index] = first[index]
    _describe_services(world, sight, waiting, out)
    limit = np.float32(LIMIT)
    for service in range(len(out)):
        row = out[service]
        for index in range(len(row)):
            row[index] = min(max(row[index], -limit), limit)


@helper
def list_sizes(world: World, sizes: Array) -> None:
    """The size of every set of services, by its Discrete action."""
    sizes[0] = 0.0
    for service in range(len(world.services)):
        half, size = 1 << service, world.services[service]["size"]
        lower, upper = sizes[:half], sizes[half : 2 * half]
        for action in range(half):
            upper[action] = lower[action] + size


@small
def write_mask(world: World, node: int, sizes: Array, mask: Array) -> None:
    """A node's legal actions: sets if `sizes` lists them, else (may skip, may cache) pairs."""
    room = world.nodes[node]["room"]
    for action in range(len(sizes)):
        mask[action] = sizes[action] <= room
    if len(sizes) == 0:
        for service in range(len(world.services)):
            mask[2 * service] = True
            mask[2 * service + 1] = world.services[service]["size"] <= room
