"""The environment ids, and the forms that `gymnasium.make` does not give."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import gymnasium

from mec_env.checks import choice, optional_module

if TYPE_CHECKING:
    from mec_env.envs.sb3 import EdgeCacheVecEnv
    from mec_env.envs.team import ParallelTeamEnv, TurnTeamEnv

DEFAULT_ID = "EdgeCache-v0"
DEFAULT_LOADING_PRICE = 2e-5

# Each id's options for ScenarioGenerator. Any change to what an id does needs a new version of it.
PRESETS: dict[str, dict[str, Any]] = {
    DEFAULT_ID: {},
    "EdgeCacheSmall-v0": {"nodes": 4, "services": 4},
    "EdgeCacheHeavy-v0": {"arrival_rate": 200.0},
    "EdgeCacheClusters-v0": {"topology": "clusters", "clusters": 3, "routing": "exact"},
    "EdgeCacheLarge-v0": {"nodes": 100, "services": 32, "core_mbps": 160.0 * 100 / 12},
    "EdgeCacheDynamic-v0": {"slots": 24, "loading_price": DEFAULT_LOADING_PRICE},
}


def register() -> None:
    """Make the ids known to Gymnasium."""
    for env_id, preset in PRESETS.items():
        if env_id not in gymnasium.registry:
            gymnasium.register(
                env_id,
                entry_point="mec_env.envs.single:EdgeCacheEnv",
                vector_entry_point="mec_env.envs.vector:EdgeCacheVectorEnv",
                kwargs={"preset": dict(preset)},
            )


def checked_id(env_id: str) -> str:
    """One of our ids, without the "mec_env:" in front."""
    return choice("environment id", str(env_id).removeprefix("mec_env:"), PRESETS)


def preset_of(env_id: str) -> dict[str, Any]:
    """An id's options for `ScenarioGenerator`."""
    return dict(PRESETS[checked_id(env_id)])


def make_sb3_vec_env(
    env_id: str = DEFAULT_ID, n_envs: int = 1, seed: int | None = None, **options: Any
) -> EdgeCacheVecEnv:
    """A native SB3 VecEnv. The options are the environment's, and `threads`."""
    from mec_env.envs.sb3 import EdgeCacheVecEnv  # loads torch

    venv = EdgeCacheVecEnv(n_envs, preset=preset_of(env_id), **options)
    if seed is not None:
        venv.seed(seed)
    return venv


def parallel_env(env_id: str = DEFAULT_ID, **options: Any) -> ParallelTeamEnv:
    """A PettingZoo environment in which all nodes decide at once."""
    optional_module("pettingzoo", "multiagent")
    from mec_env.envs.team import ParallelTeamEnv

    return ParallelTeamEnv(preset=preset_of(env_id), **options)


def aec_env(env_id: str = DEFAULT_ID, **options: Any) -> TurnTeamEnv:
    """A PettingZoo environment in which the nodes take turns."""
    optional_module("pettingzoo", "multiagent")
    from mec_env.envs.team import TurnTeamEnv

    return TurnTeamEnv(preset=preset_of(env_id), **options)
