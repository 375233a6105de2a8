"""Policies that place by playing an episode, one decision at a time."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from baselines.adapters.batches import TeamBatch, loaded_with, wrapped_batch
from baselines.player import Player
from baselines.policy import CannotPlayError, Policy
from baselines.rollout import Start, environment_for, horizon_of, play
from mec_env import OPTIONS, PRESETS, InputError, Scenario, checked_id, make_env, parallel_env

# What an agent's options may hold beside its own. `rounds` and `team` are as in `play_of`.
ENV_OPTIONS = (*OPTIONS, "rounds", "team", "max_episode_steps", "render_mode", "threads")


@contextlib.contextmanager
def starting() -> Iterator[None]:
    """Mark what is refused before an agent's first action, as `compare` may then leave it out."""
    try:
        yield
    except InputError as error:
        if isinstance(error, TypeError):  # an unknown option
            raise
        raise CannotPlayError(str(error)) from error


@dataclasses.dataclass(frozen=True)
class Agent(Policy):
    """A policy whose placements are what an episode ends each slot with.

    In this class the function makes a `Player` of the policy, an environment and a seed.

    Attributes:
        rules: How it is played, as `play_of` says it. Its options come before these.
        make_env: Makes a wrapped environment for a scenario, in place of the rules.
        follows_id: Whether `compare` may give it the rules or the wrappers of its id.
    """

    sees: str | None = "slot"
    rules: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    make_env: Callable[[Scenario], Any] | None = None
    follows_id: bool = False

    @property
    def own_options(self) -> list[str]:
        """The options that are not the environment's."""
        return super().option_names[2:]

    @property
    def option_names(self) -> list[str]:
        """Its own options, and unless it makes its environment, the environment's."""
        return self.own_options + ([] if self.make_env else list(ENV_OPTIONS))

    def _split_options(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Its own options, and the environment's."""
        theirs = set(ENV_OPTIONS) - set(self.own_options)
        own = {key: value for key, value in self.options.items() if key not in theirs}
        return own, {key: value for key, value in self.options.items() if key in theirs}

    def _player(self, env: Any, seed: int | None) -> Player:
        player: Player = self.function(self, env, seed, **self._split_options()[0])
        return player

    def _trained_in(self, env: Any) -> bool:
        """Whether it may have been made for an id's environment, with its view and wrappers."""
        return True

    def _on_id(self, env_id: str, options: Mapping[str, Any]) -> Agent:
        if not self.follows_id or {"observation", "action"} & set(self._split_options()[1]):
            return self
        env, settled = make_env(env_id, **options), dataclasses.replace(self, follows_id=False)
        if not self._trained_in(env):
            return settled
        if checked_id(env_id) not in PRESETS:
            from baselines.adapters.wrappers import may_change_play  # loads torch

            if may_change_play(env):
                maker = functools.partial(loaded_with, env_id, options)
                return dataclasses.replace(settled, make_env=maker)
        return dataclasses.replace(settled, rules=self.rules or env.unwrapped.play)

    def _suited_to(self, scenario: Scenario) -> tuple[Agent, dict[str, Any]]:
        options = {**self.rules, **self._split_options()[1]}
        rounds = options.pop("rounds", None)
        if not (options.get("history") or scenario.online):
            options.pop("history", None)
        if options.pop("team", None) == "parallel":
            rounds = None if rounds is None or scenario.num_slots else round(rounds)
            return self, options | {"team": True, "rounds": rounds}
        return self, {"horizon": horizon_of(scenario, rounds)} | options

    @contextlib.contextmanager
    def _start(self, scenario: Scenario, seed: int | None) -> Iterator[Start]:
        agent, options = self._suited_to(scenario)
        if self.make_env is not None:
            with wrapped_batch(self.make_env(scenario), scenario, seed) as (envs, observations):
                yield Start(envs, agent._player(envs, seed), observations)
            return
        if options.pop("team", False):
            envs = TeamBatch(parallel_env(scenario=scenario, **options))
        else:
            envs = environment_for([scenario], **options)
        observations = envs.reset(seed=seed)[0]
        yield Start(envs, agent._player(envs, seed), observations)

    def _place(self, scenario: Scenario, seed: int | None) -> dict[str, Any]:
        with contextlib.ExitStack() as stack:
            with starting():
                start = stack.enter_context(self._start(scenario, seed))
            played = self._played(start)
            caches, steps = play(start)
        nodes, slots = scenario.num_nodes, max(scenario.num_slots, 1)
        decisions = steps * nodes if played["at_once"] else steps
        if caches.shape[1] < slots:
            raise InputError(
                f"the episode showed {caches.shape[1]} of the trace's {slots} slots; drop the "
                "wrapper or the limit that cuts it short or skips them"
            )
        if self.make_env is not None and decisions < nodes:
            warnings.warn(f"a time limit lets only {steps} of the {nodes} nodes act", stacklevel=3)
        return {
            "caches": caches[0],
            "evaluations": decisions + start.player.evaluations,
            "played": played | {"rounds": decisions / (nodes * slots)},
        }

    def _played(self, start: Start) -> dict[str, Any]:
        """How an episode is played, as `Solution.played` says it."""
        rules = getattr(start.envs, "play", None) or start.envs.envs[0].play
        return {
            "view": rules["observation"],
            "action": rules["action"],
            "at_once": rules["team"] == "parallel",
            "wrapped": self.make_env is not None,
            "normalised": bool(getattr(start.envs, "scalers", ())),
        }
