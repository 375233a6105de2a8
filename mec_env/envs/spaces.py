"""The action and observation spaces, actions from outside, and the full observation."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mec_env.checks import InputError, show
from mec_env.envs.settings import Settings
from mec_env.kernels.layout import Array, Worlds
from mec_env.kernels.observe import FEATURES
from mec_env.kernels.table import LIMIT

_NODE_FIELDS = {"node_storage_gb": "storage", "gcycles_per_s": "cpu", "lan_delay_s": "delay"}
_SERVICE_FIELDS = {
    "service_storage_gb": "size",
    "gcycles_per_task": "cycles",
    "cloud_rate": "cloud_rate",
    "outsourcing_weight": "weight",
}
_CELL_FIELDS = {"arrivals": "arrival", "cpu_weights": "weight"}
_LARGEST = float(np.finfo(np.float32).max)


def action_space(settings: Settings) -> spaces.Space[Any]:
    """One node's choice of a set."""
    services = settings.example.num_services
    return spaces.Discrete(2**services) if settings.discrete else spaces.MultiBinary(services)


def observation_space(settings: Settings) -> spaces.Space[Any]:
    """The feature rows, or the whole state."""
    nodes, services = settings.example.num_nodes, settings.example.num_services
    if not settings.full_observation:
        return spaces.Box(-LIMIT, LIMIT, (services * len(FEATURES),), np.float32)
    lengths = (
        dict.fromkeys(_NODE_FIELDS, nodes)
        | dict.fromkeys(_SERVICE_FIELDS, services)
        | dict.fromkeys(_CELL_FIELDS, nodes * services)
        | {"steps_left": 1, "loading_price": 1, "slot_loading_cost": 1}
    )
    flags = {"cache": nodes * services, "links": nodes * nodes, "node": nodes, "waiting": nodes}
    parts: dict[str, spaces.Space[Any]] = {
        key: spaces.Box(0, _LARGEST, (length,), np.float32) for key, length in lengths.items()
    }
    return spaces.Dict(parts | {key: spaces.MultiBinary(length) for key, length in flags.items()})


def full_observation(worlds: Worlds) -> dict[str, NDArray[Any]]:
    """The state of every row. Tables are flattened row by row, as SB3 wants vectors."""
    heads, (batch, nodes) = worlds.heads, worlds.nodes.shape
    numbers = {
        key: records[field]
        for records, table in (
            (worlds.nodes, _NODE_FIELDS),
            (worlds.services, _SERVICE_FIELDS),
            (worlds.cells, _CELL_FIELDS),
        )
        for key, field in table.items()
    } | {
        "steps_left": heads["horizon"] - heads["time"],
        "loading_price": heads["loading_price"],
        "slot_loading_cost": heads["loaded"],
    }
    links = np.zeros((batch, nodes, nodes), np.int8)
    for row in range(batch):
        members = worlds.links[min(row, len(worlds.links) - 1)]
        for node, (first, last) in enumerate(worlds.nodes[["first", "last"]][row].tolist()):
            links[row, node, members[first:last]] = 1
    flags = {
        "cache": worlds.cache,
        "links": links,
        "node": np.arange(nodes) == heads["node"][:, None],
        "waiting": worlds.nodes["waiting"],
    }
    return {key: value.astype(np.float32).reshape(batch, -1) for key, value in numbers.items()} | {
        key: value.astype(np.int8).reshape(batch, -1) for key, value in flags.items()
    }


def checked_codes(actions: Any, shape: tuple[int, ...], count: int) -> Array:
    """Discrete actions as an integer array."""
    codes = np.asarray(actions)
    if codes.shape != shape or codes.dtype.kind not in "iu":
        wanted = f"whole numbers of shape {shape}" if shape else "one whole number"
        raise InputError(f"action is {show(actions)}; it must be {wanted}, 0 to {count - 1}")
    # `count` is a power of two, so one OR over all actions shows any that is too large or negative.
    if not 0 <= int(np.bitwise_or.reduce(codes, axis=None)) < count:
        wrong = codes[(codes < 0) | (codes >= count)][0]
        raise InputError(f"action {wrong} is outside the space; it must be 0 to {count - 1}")
    return codes
