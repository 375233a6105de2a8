"""What can be asked of one environment, alone or inside a batch."""

from __future__ import annotations

from typing import Any

import numpy as np

from mec_env.checks import Flags, Floats
from mec_env.envs.batch import Batch
from mec_env.formulas import subsets
from mec_env.kernels.observe import FEATURES
from mec_env.scenario import Scenario
from mec_env.scheduling.evaluator import what_if


class Row:
    """One row of a batch. Nothing here changes the state."""

    feature_names = FEATURES

    def __init__(self, batch: Batch, row: int) -> None:
        self.batch = batch
        self.row = row
        self.render_mode = batch.settings.render_mode
        self._viewer: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_viewer": None}

    @property
    def scenario(self) -> Scenario:
        """The instance of this episode. With a trace it holds the episode's slots, future too."""
        return self.batch.scenario(self.row)

    @property
    def cache(self) -> Flags:
        """A copy of the (N, S) placement."""
        return self.batch.cache(self.row)

    @property
    def node(self) -> int:
        """The node that acts next."""
        return int(self.batch.head(self.row, "node"))

    @property
    def time(self) -> int:
        """The steps taken in this episode."""
        return int(self.batch.head(self.row, "time"))

    @property
    def horizon(self) -> int:
        """The steps in this episode."""
        return int(self.batch.head(self.row, "horizon"))

    @property
    def slot(self) -> int:
        """The current slot of `scenario`'s trace; 0 without one."""
        return int(self.batch.head(self.row, "slot"))

    @property
    def waiting(self) -> Flags:
        """(N,) the nodes that act after this one in this round."""
        return np.array(self.batch.worlds.nodes["waiting"][self.row, : len(self.cache)])

    def held_out(self, split: str, count: int, seed: int = 0) -> list[Scenario]:
        """Up to `count` instances that training never meets, from "validation" or "test".

        Random instances come from that split. A trace gives the consecutive windows of that span.
        A scenario without a trace has nothing to hold out, and is repeated.
        """
        return self.batch.settings.held_out(split, count, seed)

    def action_masks(self) -> Flags:
        """The legal actions: 2**S flags, or for MultiBinary 2 * S, (may skip, may cache) pairs."""
        self.batch.require_start()
        mask: Flags = self.batch.episodes.masks[self.row].copy()
        return mask

    def evaluate(self, action: Any, node: int | None = None) -> float:
        """The objective if a node, by default the acting one, took an action."""
        return float(self._what_if(self.batch.sets_from(action), node)[0])

    def evaluate_all(self, node: int | None = None) -> Floats:
        """`evaluate` for each of the 2**S Discrete actions; those too large are trimmed."""
        return self._what_if(subsets(self.batch.settings.example.num_services), node)

    def _what_if(self, sets: Flags, node: int | None) -> Floats:
        self.batch.require_start()
        return what_if(self.batch.worlds, self.row, self.node if node is None else node, sets)

    def render(self) -> Any:
        """A picture (H, W, 3) for "rgb_array", text for "ansi", a window for "human"."""
        return self.view(self.render_mode)

    def view(self, mode: str | None) -> Any:
        """Render in a given mode."""
        if mode is None:
            return None
        from mec_env.rendering import Viewer  # matplotlib is slow to load

        if self._viewer is None:
            self._viewer = Viewer()
        ended = self.batch.head(self.row, "done")
        return self._viewer.show(
            mode,
            self.scenario,
            self.cache,
            node=None if ended else self.node,
            time=self.time,
            horizon=self.horizon,
            slot=self.slot,
        )

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None
