"""The flat view, which the step itself computes, and on which the others build."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium import spaces

from mec_env.kernels.history import history_names
from mec_env.kernels.layout import Array, Worlds
from mec_env.kernels.observe import FEATURES
from mec_env.kernels.table import LIMIT


class View:
    """For `size` environments: a row of `features` for each service."""

    features: tuple[str, ...] = FEATURES
    any_nodes = True  # whether episodes may differ in their number of nodes
    menus: Array | None = None  # (size, actions, S) bool: the sets, if the view has its own actions
    history = 0  # the slots of past demand that it shows
    max_links = 0  # that it has room for, if it lists them

    def __init__(self, size: int, nodes: int, services: int) -> None:
        self.nodes, self.services = nodes, services

    def add_history(self, slots: int) -> None:
        """Show the online task's past too. Only a view with this method of its own is asked to."""
        self.history, self.features = slots, self.features + history_names(slots)

    def recall(self, worlds: Worlds, past: Array, rows: slice) -> dict[str, Array]:
        """What `add_history` adds to an observation that is a Dict."""
        return {}

    def space(self) -> spaces.Space[Any]:
        """The space of one observation."""
        return spaces.Box(-LIMIT, LIMIT, (self.services * len(self.features),), np.float32)

    def show(self, features: Array, worlds: Worlds, rows: slice) -> Any:
        """The observations of some rows, from their (rows, S, F) flat features or their state."""
        return features.reshape(len(features), -1)
