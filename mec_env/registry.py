"""The environment ids, and the forms that `gymnasium.make` does not give."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

import gymnasium

from mec_env.checks import InputError, UnknownOptionError, choice, integer, optional_module, unknown
from mec_env.envs.single import EdgeCacheEnv

if TYPE_CHECKING:
    from mec_env.envs.multi_agent import ParallelTeamEnv, TurnTeamEnv

DEFAULT_ID = "EdgeCache-v0"
DEFAULT_LOADING_PRICE = 2e-5
_RADIUS: dict[str, Any] = {"topology": "radius", "routing": "exact"}

# Each id's options for ScenarioGenerator. Any change to what an id does needs a new version of it.
PRESETS: dict[str, dict[str, Any]] = {
    DEFAULT_ID: {},
    "EdgeCacheSmall-v0": {"nodes": 4, "services": 4},
    "EdgeCacheHeavy-v0": {"arrival_rate": 200.0},
    "EdgeCacheClusters-v0": {"topology": "clusters", "clusters": 3, "routing": "exact"},
    "EdgeCacheLarge-v0": {"nodes": 100, "services": 32, "core_mbps": 160.0 * 100 / 12},
    "EdgeCacheDynamic-v0": {"slots": 24, "loading_price": DEFAULT_LOADING_PRICE},
    "EdgeCacheRanked-v0": {},
    "EdgeCacheRadius-v0": _RADIUS,
    "EdgeCacheCity-v0": _RADIUS
    | {
        "nodes": 100,
        "services": 16,
        "side_m": 100 * (100 / 12) ** 0.5,
        "core_mbps": 160.0 * 100 / 12,
    },
    "EdgeCacheOnline-v0": {
        "online": True,
        "slots": 48,
        "slots_per_day": 12,
        "arrival_rate": 130.0,
        "past_slots": 24,
        "loading_price": DEFAULT_LOADING_PRICE,
        "popularity_swing": [0.5, 0.9],
        "drift": 0.1,
        "flash_probability": 0.05,
        "core_mbps": 640.0,
    },
}
# What an id keeps when a scenario or generator replaces its instances.
_RULES: dict[str, dict[str, Any]] = {
    "EdgeCacheRanked-v0": {"observation": "ranked", "reward": "improvement"},
    "EdgeCacheOnline-v0": {"online": True},
}


def register() -> None:
    """Make the ids known to Gymnasium."""
    for env_id in PRESETS:
        if env_id not in gymnasium.registry:
            gymnasium.register(
                env_id,
                entry_point="mec_env.envs.single:EdgeCacheEnv",
                vector_entry_point="mec_env.envs.vector:EdgeCacheVectorEnv",
                kwargs=_arguments(env_id),
            )


def _arguments(env_id: str) -> dict[str, Any]:
    """What one of our ids passes to the environment."""
    name = choice("environment id", checked_id(env_id), PRESETS)
    return {"preset": dict(PRESETS[name])} | _RULES.get(name, {})


def checked_id(env_id: str) -> str:
    """One of our ids without its "mec_env:", or one that you registered. "module:" is imported."""
    module, _, name = str(env_id).rpartition(":")
    if name in PRESETS and module in ("", "mec_env"):
        return name
    try:
        importlib.import_module(module or "mec_env")
    except (ImportError, TypeError) as error:
        raise InputError(
            f"environment id {env_id!r}: {module} cannot be imported: {error}"
        ) from error
    if name not in gymnasium.registry:
        error_for_ours = unknown("environment id", name, PRESETS)
        raise InputError(f'{error_for_ours}. Name one of your own as "module:id"')
    return env_id


def make_env(env_id: str = DEFAULT_ID, **options: Any) -> Any:
    """`gymnasium.make` for our ids, and for yours if they wrap `EdgeCacheEnv`."""
    try:
        env = gymnasium.make(checked_id(env_id), **options)
    except TypeError as error:
        if "unexpected keyword argument" not in str(error):
            raise
        raise UnknownOptionError(f"{env_id}: {error.__cause__ or error}") from None
    if not isinstance(env.unwrapped, EdgeCacheEnv):
        raise InputError(f"{env_id} is not made from mec_env.EdgeCacheEnv")
    return env


def make_sb3_vec_env(
    env_id: str = DEFAULT_ID, n_envs: int = 1, seed: int | None = None, **options: Any
) -> Any:
    """A native SB3 VecEnv; for an id of your own, a `DummyVecEnv`, which keeps its wrappers.

    The options are the environment's, `max_episode_steps`, and for our ids `threads`.
    """
    from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv  # loads torch

    from mec_env.envs.sb3 import EdgeCacheVecEnv

    venv: VecEnv
    if checked_id(env_id) in PRESETS:
        venv = EdgeCacheVecEnv(n_envs, **_arguments(env_id) | options)
    else:
        venv = DummyVecEnv([lambda: make_env(env_id, **options)] * integer("n_envs", n_envs, 1))
    if seed is not None:
        venv.seed(seed)
    return venv


def parallel_env(env_id: str = DEFAULT_ID, **options: Any) -> ParallelTeamEnv:
    """A PettingZoo environment in which all nodes decide at once."""
    optional_module("pettingzoo", "multiagent")
    from mec_env.envs.multi_agent import ParallelTeamEnv

    return ParallelTeamEnv(**_arguments(env_id) | options)


def aec_env(env_id: str = DEFAULT_ID, **options: Any) -> TurnTeamEnv:
    """A PettingZoo environment in which the nodes take turns."""
    optional_module("pettingzoo", "multiagent")
    from mec_env.envs.multi_agent import TurnTeamEnv

    return TurnTeamEnv(**_arguments(env_id) | options)
