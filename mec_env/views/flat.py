"""The flat view, which the step itself computes, and on which the others build."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium import spaces

from mec_env.kernels.layout import Array, Worlds
from mec_env.kernels.observe import FEATURES
from mec_env.kernels.table import LIMIT


class View:
    """For `size` environments: a row of `features` for each service."""

    features: tuple[str, ...] = FEATURES
    any_nodes = True  # whether episodes may differ in their number of nodes
    menus: Array | None = None  # (size, actions, S) bool: the sets, if the view has its own actions

    def __init__(self, size: int, nodes: int, services: int) -> None:
        self.nodes, self.services = nodes, services

    def space(self) -> spaces.Space[Any]:
        """The space of one observation."""
        return spaces.Box(-LIMIT, LIMIT, (self.services * len(FEATURES),), np.float32)

    def show(self, features: Array, worlds: Worlds, rows: slice) -> Any:
        """The observations of some rows, from their (rows, S, F) flat features or their state."""
        return features.reshape(len(features), -1)
