"""The type of all actions: a space, its decoding into sets of services, and its masks."""

from __future__ import annotations

import abc
from typing import Any

import numpy as np
from gymnasium import spaces

from mec_env.checks import Flags, InputError, show
from mec_env.formulas import subsets
from mec_env.kernels.layout import Array
from mec_env.kernels.observe import FEATURES
from mec_env.scheduling.evaluator import checked_flags
from mec_env.views import View


class Action(abc.ABC):
    """How a node says which services it caches, in each row of a batch of environments.

    A subclass needs `make_space` and `decode`. The environment trims a set that does not fit.

    Args:
        view: What the agents see. It has the numbers of rows (`size`) and of `services`.

    Attributes:
        space: The space of one action.
        services: S, the number of services.
        needs_view: The name of the only view that it works with. With None, it works with all
            views that list the services in their own order.
        follows_view: Whether it names services in the view's order, and so works with any view.
        has_masks: Whether it has masks that `Space.sample` takes. A Box has none.
        lists_sets: Whether `masks` is told of each of the 2**S sets if it fits, or of each service.
        reads_features: Whether `decode` needs `features`.
        features: (rows, S, F) the latest `mec_env.FEATURES` of each row, if `reads_features`.
    """

    needs_view: str | None = None
    follows_view = False
    has_masks = True
    lists_sets = False
    reads_features = False

    def __init__(self, view: View) -> None:
        self.view, self.services = view, view.services
        self.space = self.make_space()
        self._all = np.ones(spaces.flatdim(self.space), np.bool_)
        shape = view.size * self.reads_features, view.services, len(FEATURES)
        self.features = np.zeros(shape, np.float32)

    def observe(self, features: Array, rows: slice) -> None:
        """Take note of what some rows are about to act on.

        Args:
            features: (rows, S, F) flat features, with any history behind them.
            rows: The rows of the batch.
        """
        if self.reads_features:
            self.features[rows] = features[..., : len(FEATURES)]

    @abc.abstractmethod
    def make_space(self) -> spaces.Space[Any]:
        """Make the space of one action.

        Returns:
            A new space.
        """

    @abc.abstractmethod
    def decode(self, actions: Array, rows: slice) -> Array:
        """Turn actions into sets.

        Args:
            actions: One action for each of the rows. They are known to be in the space.
            rows: The rows of the batch that act.

        Returns:
            (rows, S) flags: the whole new set of each acting node. Or numbers, of which those over
            0 are the set; if it does not fit, the highest are kept.
        """

    def decode_one(self, action: Any, row: int) -> Array:
        """Check and decode one action. Override it only for speed.

        Args:
            action: What the agent gave.
            row: The row of the batch that acts.

        Returns:
            (S,) as `decode` gives them.
        """
        return np.asarray(self.decode(self.checked(action, ())[None], slice(row, row + 1))[0])

    def encode(self, chosen: Flags, row: int) -> Any:
        """Turn a set into an action, which lets searches such as ICE play in the environment.

        Args:
            chosen: (S,) flags.
            row: The row of the batch that is to act.

        Returns:
            The action that stands for the set.

        Raises:
            InputError: If these actions cannot express every set, as is assumed by default.
        """
        raise InputError(
            "this policy chooses among all sets, and this menu offers only some; use "
            "baselines.solve or compare, or the same instances in the flat view"
        )

    def sets(self, row: int) -> Flags:
        """List the sets that a row's acting node chooses among.

        Args:
            row: A row of the batch.

        Returns:
            (actions, S) flags for a Discrete space; otherwise all (2**S, S) sets.
        """
        if not isinstance(self.space, spaces.Discrete):
            return subsets(self.services)
        return np.array([self.decode_one(action, row) > 0 for action in range(self.space.n)])

    def masks(self, fits: Flags) -> Flags:
        """Say which actions are legal, as sb3-contrib takes it. By default all are.

        Args:
            fits: (..., 2**S) whether each set fits the acting node, if `lists_sets`. Otherwise
                (..., 2 * S), in which entry 2s + 1 says whether service s fits by itself.

        Returns:
            (..., actions) flags, in a new array.
        """
        return self._all.copy() if fits.ndim == 1 else np.tile(self._all, (*fits.shape[:-1], 1))

    def sampling_masks(self, fits: Flags) -> Array:
        """Say which actions are legal, as Gymnasium's `Space.sample` takes it.

        Args:
            fits: As for `masks`.

        Returns:
            An int8 array whose last axis is in `mask_space`.
        """
        return self.masks(fits).astype(np.int8)

    def mask_space(self) -> spaces.Box:
        """Make the space of one of the `sampling_masks`.

        Returns:
            A new space.
        """
        return spaces.Box(0, 1, (spaces.flatdim(self.space),), np.int8)

    def checked(self, actions: Any, batch: tuple[int, ...]) -> Array:
        """Check actions from outside.

        Args:
            actions: One action, or one for each row.
            batch: `()` for one action, or `(rows,)`.

        Returns:
            The actions as an array.

        Raises:
            InputError: If they have another shape, or one is outside the space.
        """
        shape = (*batch, *(self.space.shape or ()))
        if isinstance(self.space, spaces.Discrete):
            return _checked_codes(actions, shape, int(self.space.n))
        if isinstance(self.space, spaces.MultiBinary):
            return checked_flags("action", actions, shape)
        array = np.asarray(actions, self.space.dtype)
        singles = array if batch else [array]
        if array.shape != shape or not all(map(self.space.contains, singles)):
            raise InputError(f"action is {show(actions)}; it must be {shape} of {self.space}")
        return array


def _checked_codes(actions: Any, shape: tuple[int, ...], count: int) -> Array:
    codes = np.asarray(actions)
    if codes.shape != shape or codes.dtype.kind not in "iu":
        wanted = f"whole numbers of shape {shape}" if shape else "one whole number"
        raise InputError(f"action is {show(actions)}; it must be {wanted}, 0 to {count - 1}")
    if codes.astype(np.uint64).max() >= count:  # a negative one wraps round
        wrong = codes[(codes < 0) | (codes >= count)][0]
        raise InputError(f"action {wrong} is outside the space; it must be 0 to {count - 1}")
    return codes
