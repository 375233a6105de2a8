"""What can be told of the wrappers between a model and the environment."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import data_equivalence

from baselines.player import rows_of
from mec_env import (
    FEATURES,
    GRAPH_FEATURES,
    RANKED_FEATURES,
    EdgeCacheEnv,
    InputError,
    history_names,
    is_graph,
)

# By name, so that nothing here loads torch. These leave observations and actions as they are.
_HARMLESS = {
    "Monitor",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "RewardWrapper",
    "VecCheckNan",
    "VecMonitor",
    "VecVideoRecorder",
}


def layers_of(env: Any) -> Iterator[Any]:
    """An Env or VecEnv and all beneath it, along its first sub-environment, in this process."""
    while env is not None:
        yield env
        inside = vars(env)
        env = inside.get("venv") or inside.get("env") or next(iter(inside.get("envs", ())), None)


def is_kind(layer: Any, *names: str) -> bool:
    """Whether a layer's class, or one that it inherits from, has one of some names."""
    return any(kind.__name__ in names for kind in type(layer).__mro__)


def innermost(env: Any) -> Any:
    """What answers for the first of our environments beneath an Env or VecEnv, or None."""
    last: Any = [None, *layers_of(env)][-1]
    if is_kind(last, "SubprocVecEnv") and not last.closed and last.has_attr("held_out"):
        return rows_of(last)[0]
    return last if is_kind(last, "Row") else None


def require_statistics(scalers: list[Any]) -> None:
    """Refuse a VecNormalize or NormalizeObservation that has seen nothing."""
    for scaler in scalers:
        parts = scaler.obs_rms.values() if isinstance(scaler.obs_rms, dict) else [scaler.obs_rms]
        if getattr(scaler, "norm_obs", True) and any(part.count < 1 for part in parts):
            raise InputError(
                f"the {type(scaler).__name__} around the environment has no statistics; give it "
                "those of training, as VecNormalize.load does, in a baselines.Pipeline"
            )


def may_change_play(env: Any) -> bool:
    """Whether a subclass, or any wrapper, is not known to leave observations and actions alone."""
    wrappers = (layer for layer in layers_of(env) if is_kind(layer, "Wrapper", "VecEnvWrapper"))
    plain = type(env.unwrapped) is EdgeCacheEnv
    return not (plain and all(is_kind(layer, *_HARMLESS) for layer in wrappers))


def changing_wrapper(env: Any) -> str | None:
    """The name of a wrapper that surely changes observations or actions; VecNormalize aside."""
    for layer in layers_of(env):
        if is_kind(layer, "SubprocVecEnv") and not layer.closed:
            for kind in (gymnasium.ObservationWrapper, gymnasium.ActionWrapper):
                if layer.env_is_wrapped(kind, 0)[0]:
                    return kind.__name__
        elif is_kind(layer, "VecFrameStack", "FrameStackObservation", "StickyAction") or any(
            isinstance(layer, kind) and _changes_samples(layer, what)
            for kind, what in (
                (gymnasium.ObservationWrapper, "observation"),
                (gymnasium.ActionWrapper, "action"),
            )
        ):
            return type(layer).__name__
    with contextlib.suppress(ResetNeeded):  # then nothing has been learnt in it
        if is_kind(inner := innermost(env), "Row"):
            limits = (vars(layer).get("_max_episode_steps") for layer in layers_of(env))
            if any(0 < limit < inner.horizon for limit in limits if limit):
                return "a time limit"
            outer = next((one for one in layers_of(env) if is_kind(one, "Wrapper")), None)
            if outer and not np.array_equal(
                outer.get_wrapper_attr("action_masks")(), inner.action_masks()
            ):
                return "a wrapper with masks of its own"
    return None


def _changes_samples(wrapper: Any, what: str) -> bool:
    try:  # on copies, as a wrapper may keep statistics, and a space has a random state
        twin = copy.deepcopy(wrapper, {id(wrapper.env): wrapper.env})
        space = copy.deepcopy(
            getattr(wrapper.env if what == "observation" else wrapper, f"{what}_space")
        )
        space.seed(0)
        samples = [space.sample() for _ in range(8)]
        return not all(
            data_equivalence(
                np.asarray(getattr(twin, what)(copy.deepcopy(one))), np.asarray(one), exact=True
            )
            for one in samples
        )
    except Exception:  # it needs more than the value, so it is no identity
        return True


def without_history(observations: Any, slots: int, ranked: bool) -> Any:
    """A batch of observations as `history=0` would give them."""
    if isinstance(observations, dict):
        inner = observations.get("observation")
        return observations if inner is None else without_history(inner, slots, ranked)
    if ranked:
        return observations[..., : len(RANKED_FEATURES)]
    width = len(FEATURES + history_names(slots))
    if np.shape(observations)[-1] % width:
        return observations
    rows = np.reshape(observations, (len(observations), -1, width))
    return rows[..., : len(FEATURES)].reshape(len(rows), -1)


def could_be_shown(observations: Any) -> bool:
    """False if no view gives such observations: their flags, or what rows share, have changed."""
    if is_graph(observations):
        flags = [GRAPH_FEATURES.index(name) for name in ("cached", "acting", "waiting")]
        features = observations["features"]
        known = np.shape(features)[-1] == len(GRAPH_FEATURES)
        return known and bool(np.isin(features[..., flags], (0, 1)).all())
    if isinstance(observations, dict):
        inner = observations.get("observation")
        return (
            all(np.min(part) >= 0 for part in observations.values())
            if inner is None
            else could_be_shown(inner)
        )
    if np.shape(observations)[-1] == len(RANKED_FEATURES):
        flags = [name.endswith(("_cached", "last_round")) for name in RANKED_FEATURES]
        return bool(np.isin(observations[..., flags], (0, 1)).all())
    if np.shape(observations)[-1] % len(FEATURES):
        return False
    rows = np.reshape(observations, (len(observations), -1, len(FEATURES)))
    named = dict(zip(FEATURES, rows.T, strict=True))
    shared = rows[..., FEATURES.index("cpu") :]
    share = np.minimum(named["size"] / np.maximum(3.0 * named["storage"], 1e-30), 2.0)
    unclipped = (named["size"] < 10) & (named["storage"] < 10)
    return bool(
        np.isin([named["cached"], named["last_round"]], (0, 1)).all()
        and (shared == shared[:, :1]).all()
        and np.allclose(
            named["size_over_storage"][unclipped], share[unclipped], rtol=1e-3, atol=1e-3
        )
    )
