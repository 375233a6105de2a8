"""Letting a user's model play as it was trained, or refusing to score it."""

from __future__ import annotations

import copy
import functools
from typing import Any

import numpy as np

from baselines.episodes import history_for, horizon_of, options_for
from baselines.policies.pipeline import Pipeline
from baselines.policies.wrappers import (
    changing_wrapper,
    could_be_shown,
    innermost,
    is_kind,
    layers_of,
    may_change_play,
    require_statistics,
    without_history,
)
from mec_env import FEATURES, InputError, Scenario, history_names, make_env

_ADVICE = "give its wrappers with baselines.Pipeline(model, make_env)"


def as_trained(model: Any, services: int, online: bool = False) -> tuple[Any, dict[str, Any]]:
    """What to play in place of a model or function, and the environment's options for it."""
    options = options_for(model) | history_for(model, online)
    if not is_kind(model, "BaseAlgorithm"):
        return model, options
    layers = list(layers_of(model.get_env()))
    if name := changing_wrapper(model.get_env()):
        raise InputError(
            f"the model was trained behind {name}, which changes what it sees or does; {_ADVICE}"
        )
    if (inner := innermost(model.get_env())) is not None:
        options |= rules_of(inner)
    scalers = [layer for layer in layers if is_kind(layer, "VecNormalize")]
    active = [scaler for scaler in scalers if scaler.norm_obs]
    if active and model.num_timesteps:
        require_statistics(active)
    last = getattr(active[-1], "old_obs", None) if active else model._last_obs
    known = last is not None and (isinstance(last, dict) or np.size(last) > 0)
    history = options.get("history", 0)
    if known and history:
        last = without_history(last, history, options.get("observation") == "ranked")
    if was_normalised(model) and not scalers and not (known and could_be_shown(last)):
        raise InputError(
            f"the model was trained behind VecNormalize, whose statistics it lacks; {_ADVICE}"
        )
    if known and not could_be_shown(last):
        raise InputError(
            f"the model was trained behind a wrapper that changes observations; {_ADVICE}"
        )
    if active:
        return _normalising(model, active), options
    width = len(FEATURES + history_names(history))
    other_size = model.observation_space.shape != (services * width,)
    if is_kind(model.policy, "GraphPolicy") or (
        is_kind(model.policy, "ServicePolicy") and other_size
    ):
        return of_any_size(model, options)
    return model, options


def of_any_size(model: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """One of our networks freed from its model's spaces, and the options that still hold."""
    from baselines.agents.graph_policy import GraphAgent  # loads torch
    from baselines.agents.pretrained import Agent

    kind = GraphAgent if is_kind(model.policy, "GraphPolicy") else Agent
    kept = {key: options[key] for key in options if key not in ("action", "max_links")}
    return kind(model.policy.network), kept


def was_normalised(model: Any) -> bool:
    """Only under VecNormalize does an on-policy model keep a raw observation beside its last."""
    return is_kind(model, "OnPolicyAlgorithm") and model._last_original_obs is not None


def _normalising(model: Any, scalers: list[Any]) -> Any:
    """The model behind its own statistics. `normalize_obs` never updates them."""

    @functools.wraps(model.predict)
    def predict(observation: Any, *args: Any, **kwargs: Any) -> Any:
        for scaler in reversed(scalers):
            observation = scaler.normalize_obs(observation)
        return model.predict(observation, *args, **kwargs)

    twin = copy.copy(model)
    twin.predict = predict
    return twin


def rules_of(env: Any) -> dict[str, Any]:
    """How an unwrapped environment is played, as options that serve instances of any size."""
    options = env.options
    rules: dict[str, Any] = {
        key: options[key] for key in ("action", "observation", "mask", "order") if key in options
    }
    if rules.get("observation") == "graph":
        rules["max_links"] = options_for(env)["max_links"]
    if env.online:
        rules["history"] = env.history_slots
    if options.get("horizon") is not None:
        rules["rounds"] = options["horizon"] / (env.nodes or env.scenario.num_nodes)
    return rules


def entrant_for(model: Any, env_id: str, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A policy and options for `solve`, by which a model plays any scenario as an id has it."""
    env = make_env(env_id, **options)
    if env.spec.max_episode_steps:
        env.reset(seed=0)
        if (
            env.spec.max_episode_steps >= env.unwrapped.horizon
        ):  # it would only cut larger instances
            env = make_env(env_id, **(options := options | {"max_episode_steps": -1}))
    rules = rules_of(env.unwrapped)
    if not may_change_play(env):
        return model, rules

    def playing(scenario: Scenario) -> Any:
        wrapped = make_env(env_id, **options)
        wrapped.unwrapped.load(scenario, horizon_of(scenario, rules.get("rounds")))
        return wrapped

    return Pipeline(model, playing), {}
