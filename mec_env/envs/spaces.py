"""The spaces, masks as other libraries take them, and actions from outside."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium import spaces

from mec_env.checks import Flags, InputError, show
from mec_env.kernels.layout import Array


def action_space(actions: int, services: int) -> spaces.Space[Any]:
    """One node's choice: among some actions, or if there are none, a flag for each service."""
    return spaces.Discrete(actions) if actions else spaces.MultiBinary(services)


def with_mask(observations: spaces.Space[Any], actions: int, services: int) -> spaces.Dict:
    """The space of an observation beside its `sampling_masks`."""
    mask = spaces.Box(0, 1 if actions else 2, (actions or services,), np.int8)
    return spaces.Dict(observation=observations, action_mask=mask)


def sampling_masks(masks: Flags, actions: int) -> Array:
    """Masks as `Space.sample` takes them. For MultiBinary, 0 is "must be 0" and 2 is "free"."""
    return (masks if actions else 2 * masks[:, 1::2]).astype(np.int8)


def row_of(observations: Any, row: int) -> Any:
    """One of a batch of observations."""
    if isinstance(observations, dict):
        return {key: row_of(part, row) for key, part in observations.items()}
    return observations[row]


def checked_codes(actions: Any, shape: tuple[int, ...], count: int) -> Array:
    """Discrete actions as an integer array."""
    codes = np.asarray(actions)
    if codes.shape != shape or codes.dtype.kind not in "iu":
        wanted = f"whole numbers of shape {shape}" if shape else "one whole number"
        raise InputError(f"action is {show(actions)}; it must be {wanted}, 0 to {count - 1}")
    if codes.astype(np.uint64).max() >= count:  # a negative one wraps round
        wrong = codes[(codes < 0) | (codes >= count)][0]
        raise InputError(f"action {wrong} is outside the space; it must be 0 to {count - 1}")
    return codes
