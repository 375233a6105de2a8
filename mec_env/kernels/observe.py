"""What the acting node sees: a row of features for each service, and its legal actions."""

from __future__ import annotations

import numpy as np

from mec_env.kernels.jit import helper, small
from mec_env.kernels.layout import Array, World

# "Nearby" is the acting node and its neighbours; "holders" are neighbours that cache the service;
# "waiting" neighbours have yet to act in this round. docs/environment.md gives each formula.
SERVICE_FEATURES = (
    "size",
    "size_over_storage",
    "cycles",
    "local_demand",
    "nearby_demand",
    "nearby_share",
    "cached",
    "copies",
    "holders_rate",
    "own_rate",
    "solo_rate",
    "edge_share",
    "log_level",
    "log_cost",
    "log_cloud_rate",
    "cloud_price",
    "holders_delay",
    "holders_demand",
    "waiting_rate",
    "waiting_demand",
    "demand_trend",
    "loading_cost",
)
NODE_FEATURES = (
    "cpu",
    "storage",
    "lan_delay",
    "time_left",
    "last_round",
    "waiting",
    "nodes_per_service",
    "waiting_cpu",
    "waiting_cpu_spread",
    "waiting_delay",
    "waiting_delay_spread",
    "waiting_correlation",
)
FEATURES = SERVICE_FEATURES + NODE_FEATURES
LIMIT = 10.0  # every feature is clipped to this, either way
_SHARED = len(SERVICE_FEATURES)
_WIDTH = len(FEATURES)
_TINY = 1e-30
_DELAY = 0.003  # seconds; this and the next are the middles of the paper's ranges
_CPU = 75.0


@small
def _log(value: float) -> float:
    return float(np.log(np.float32(value + _TINY)))


@small
def _share(part: float, rest: float) -> float:
    """part / (part + rest): a ratio squeezed into [0, 1], with 1 at one half."""
    return part / (part + rest + _TINY)


@small
def _describe_node(world: World, row: Array) -> None:
    """Write the features that all rows share."""
    head = world.head
    node = world.nodes[head["node"]]
    count = cpu = cpu_squared = delay = delay_squared = product = 0.0
    for link in range(node["first"], node["last"]):
        other = world.nodes[world.links[link]]
        waits = 1.0 * other["waiting"]
        speed, lag = waits * other["cpu"] / _CPU, waits * other["delay"] / _DELAY
        count += waits
        cpu += speed
        cpu_squared += speed * speed
        delay += lag
        delay_squared += lag * lag
        product += speed * lag
    each = 1.0 / max(count, 1.0)
    cpu, delay = cpu * each, delay * each
    left, nearby = head["horizon"] - head["time"], node["last"] - node["first"]
    row[0] = node["cpu"] / _CPU
    row[1] = node["storage"] / 150.0
    row[2] = node["delay"] / _DELAY
    row[3] = left / head["horizon"]
    row[4] = left <= head["nodes"] or head["slots"] > 0
    row[5] = count / nearby
    row[6] = _share(nearby, len(world.services))
    row[7] = cpu
    row[8] = np.sqrt(max(cpu_squared * each - cpu * cpu, 0.0))
    row[9] = delay
    row[10] = np.sqrt(max(delay_squared * each - delay * delay, 0.0))
    row[11] = 10.0 * (product * each - cpu * delay)


@small
def _describe_service(world: World, service: int, row: Array) -> None:
    head, record = world.head, world.services[service]
    acting = head["node"]
    node, cell = world.nodes[acting], world.cells[acting, service]
    copies = rate = delay = held = waiting_rate = waiting_demand = 0.0
    for link in range(node["first"], node["last"]):
        index = world.links[link]
        other, theirs = world.nodes[index], world.cells[index, service]
        holds = 1.0 * (world.cache[index, service] & (index != acting))
        waits = 1.0 * other["waiting"]
        copies += holds
        rate += holds * theirs["rate"]
        delay += holds * theirs["rate"] * other["delay"]
        held += holds * theirs["arrival"]
        waiting_rate += waits * theirs["rate"]
        waiting_demand = max(waiting_demand, waits * theirs["arrival"])
    reach, demand = cell["reach"], record["demand"]
    per_reach, per_demand = 1.0 / (reach + _TINY), 1.0 / (demand + _TINY)
    row[0] = record["size"] / 50.0
    row[1] = min(record["size"] / (node["room"] + _TINY), 2.0)
    row[2] = record["cycles"] / 0.3
    row[3] = cell["arrival"] * per_reach
    row[4] = _log(reach / 150.0)
    row[5] = reach * per_demand
    row[6] = world.cache[acting, service]
    row[7] = _share(copies, 2.0)
    row[8] = _share(rate, reach)
    row[9] = _share(cell["rate"], reach)
    row[10] = _share(node["cpu"], reach * record["cycles"])
    row[11] = (demand - record["cloud_load"] - record["unserved"]) * per_demand
    row[12] = 0.5 * _log(record["level"] / 0.02)
    row[13] = 0.5 * _log(record["cost"] / 0.02)
    row[14] = _log(record["cloud_rate"] * per_demand)
    row[15] = _share(record["cloud_price"], 0.1)
    row[16] = delay / (rate * _DELAY + _TINY)
    row[17] = held * per_reach
    row[18] = _share(waiting_rate, reach)
    row[19] = waiting_demand * per_reach
    row[20] = 2.0 * (demand - record["last_demand"]) / (demand + record["last_demand"] + _TINY)
    row[21] = _share(head["loading_price"] * record["size"], 0.001)


@helper
def observe(world: World, out: Array) -> None:
    """Write S rows of FEATURES into a flat array."""
    shared = out[_SHARED:_WIDTH]
    _describe_node(world, shared)
    for service in range(len(world.services)):
        row = out[service * _WIDTH : (service + 1) * _WIDTH]
        _describe_service(world, service, row)
        for index in range(_WIDTH - _SHARED):
            row[_SHARED + index] = shared[index]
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
