"""Models with SB3's `predict` as policies, played as they were trained."""

from __future__ import annotations

import contextlib
import dataclasses
import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm

from baselines.adapters import legacy, wrappers
from baselines.adapters.agents import Agent
from baselines.adapters.pipeline import Pipeline
from baselines.agents.graph_policy import GraphAgent, GraphPolicy
from baselines.agents.policy import ServicePolicy
from baselines.agents.pretrained import ServiceAgent
from baselines.player import Player, Remote
from baselines.rollout import SET_ACTIONS, Start
from mec_env import FEATURES, PRESETS, InputError, Scenario, history_names, play_of
from mec_env.checks import show


def from_model(model: Any) -> Model:
    """A model with the rules that its environment records, or else those in its own spaces."""
    env = model.get_env() if isinstance(model, BaseAlgorithm) else None
    if isinstance(inner := wrappers.innermost(env), Remote):  # the spaces here are old copies
        return Model(model, rules=inner.play, follows_id=True)
    kinds = ("observation_space", "action_space")
    records = (play_of(getattr(owner, kind, None)) for owner in (env, model) for kind in kinds)
    return Model(model, rules=next(filter(None, records), {}), follows_id=True)


@dataclasses.dataclass(frozen=True)
class Model(Agent):
    """An object with SB3's `predict`. With `deterministic=False` its actions are drawn.

    Attributes:
        keeps_action: Whether one of our networks keeps its form of action at its own size. At any
            other size it has the default form.
    """

    keeps_action: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(value := self.options.get("deterministic", True), bool):
            raise InputError(f"deterministic is {show(value)}; it must be true or false")

    @property
    def own_options(self) -> list[str]:
        """Only `deterministic`."""
        return ["deterministic"]

    @property
    def policy(self) -> Any:
        """The model, in a `Pipeline` if it needs one."""
        return self.function if self.make_env is None else Pipeline(self.function, self.make_env)

    def _trained_in(self, env: Any) -> bool:
        model = self.function
        seen = getattr(model, "observation_space", None)
        if seen is not None and (env.spec.id in PRESETS or seen != env.observation_space):
            return False
        if not isinstance(model, BaseAlgorithm):
            return True
        if model.get_env() is None:
            return not wrappers.was_normalised(model, env.unwrapped.play)
        spec = getattr(wrappers.innermost(model.get_env()), "spec", None)
        return spec is not None and spec.id == env.spec.id and not model.get_vec_normalize_env()

    def _suited_to(self, scenario: Scenario) -> tuple[Agent, dict[str, Any]]:
        if self.make_env is not None:
            return self, {}
        model, rules = self.function, dict(self.rules or legacy.guess_play(self.function))
        if isinstance(model, BaseAlgorithm):
            wrappers.check_alone(model, rules)
        network = getattr(model, "policy", model)
        width = len(FEATURES + history_names(rules.get("history", 0)))
        gives_sets = rules.get("action", "auto") in SET_ACTIONS and not self._scalers()
        if isinstance(network, GraphPolicy | ServicePolicy) and gives_sets:
            own_size = network.observation_space.shape == (scenario.num_services * width,)
            if not (own_size and self.keeps_action):
                kind: Any = GraphAgent if isinstance(network, GraphPolicy) else ServiceAgent
                model = kind(network.network)
                rules = {key: rules[key] for key in rules if key not in ("action", "max_links")}
        return Agent._suited_to(dataclasses.replace(self, function=model, rules=rules), scenario)

    def _scalers(self) -> list[Any]:
        """The normalisers that a model which plays alone brings with it."""
        holds_env = isinstance(self.function, BaseAlgorithm) and self.make_env is None
        return wrappers.scalers_of(self.function.get_env()) if holds_env else []

    def _player(self, env: Any, seed: int | None) -> Player:
        if self.make_env is not None and isinstance(self.function, BaseAlgorithm):
            wrappers.check_pipeline(self.function, env.made, env.play)
        return _ModelPlayer(self, env, seed)

    def _played(self, start: Start) -> dict[str, Any]:
        played = super()._played(start) | {"deterministic": self.options.get("deterministic", True)}
        return played | {"normalised": True} if self._scalers() else played


class _ModelPlayer(Player):
    def __init__(self, policy: Model, env: Any, seed: int | None) -> None:
        super().__init__(policy, env, seed)
        self.model = policy.function
        self.scalers = [] if wrappers.scalers_of(env) else policy._scalers()
        self.takes = inspect.signature(self.model.predict).parameters
        self.deterministic = policy.options.get("deterministic", True)
        for kind in ("observation", "action"):
            offered = getattr(self, f"{kind}_space")
            if (own := getattr(self.model, f"{kind}_space", offered)) != offered:
                raise InputError(
                    f"the model was not made for these {kind}s: it has {_brief(own)}, and these "
                    f"are {_brief(offered)}. Use instances of its own size, with as many services; "
                    "or, if it was trained behind wrappers, baselines.Pipeline(model, make_env)"
                )

    def act(self, observations: Any, state: Any, starts: Any, masks: Any) -> tuple[Any, Any]:
        for scaler in reversed(self.scalers):
            observations = scaler.normalize_obs(observations)  # which updates no statistics
        masks = np.stack([row.action_masks() for row in self.rows]) if masks is None else masks
        given = {"action_masks": masks, "state": state, "episode_start": starts}
        given = {key: given[key] for key in given if key in self.takes}
        with contextlib.nullcontext() if self.deterministic else self._drawing():
            actions, state = self.model.predict(
                observations, deterministic=self.deterministic, **given
            )
        return actions, state

    @contextlib.contextmanager
    def _drawing(self) -> Iterator[None]:
        """SB3 draws from global generators. Seed them from ours, and then put them back."""
        seed, before = int(self.rng.integers(2**32)), np.random.get_state()  # noqa: NPY002
        with torch.random.fork_rng(devices=[]), contextlib.ExitStack() as stack:
            stack.callback(np.random.set_state, before)
            torch.default_generator.manual_seed(seed)
            np.random.seed(seed)  # noqa: NPY002
            getattr(self.model, "action_space", self.action_space).seed(seed)  # DQN explores by it
            yield


def _brief(space: Any) -> str:
    return "a Dict" if isinstance(space, spaces.Dict) else str(space)[:60]
