"""Which instances a policy is validated or tested on."""

from __future__ import annotations

from typing import Any

import gymnasium

from mec_env import (
    InputError,
    Scenario,
    checked_id,
)

# Options that shape how an agent plays, not what it plays on.
PLAY_OPTIONS = ("action", "observation", "reward", "order", "horizon")


def held_out(
    env_id: str, options: dict[str, Any], split: str, count: int, seed: int
) -> list[Scenario]:
    """`EdgeCacheEnv.held_out` of an id with some options."""
    if "split" in options:
        raise InputError("split is chosen for you here, to keep training and evaluation apart")
    made: Any = gymnasium.make(checked_id(env_id), **options).unwrapped
    return list(made.held_out(split, count, seed))
