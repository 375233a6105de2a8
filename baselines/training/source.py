"""The episodes that a run trains on, from one of our ids or a user's own."""

from __future__ import annotations

from typing import Any

from stable_baselines3.common.vec_env import VecEnv, VecMonitor

from baselines.policies.wrappers import layers_of
from mec_env import PRESETS, WINDOW, InputError, Scenario, as_scenario, make_env, make_sb3_vec_env

_PROBES = 32  # resets that tell whether a user's episodes are all as long
_ONLINE_SLOTS = 8  # of a training episode; its past tells it what a long episode would have


class Source:
    """An id with some options. Of a trace, whoever gave it, only the training span is played."""

    def __init__(self, env_id: str, options: dict[str, Any]) -> None:
        self.env_id, self.options, self.probe = env_id, options, make_env(env_id, **options)
        for layer in layers_of(self.probe):
            if "obs_rms" in vars(layer):
                raise InputError(
                    f"a run cannot store the statistics of {type(layer).__name__}; train with SB3 "
                    "itself, and compare through baselines.Pipeline"
                )
        inner, self._span = self.probe.unwrapped, {}
        given = inner.options.get("scenario")
        length = inner.options.get("slots") or (_ONLINE_SLOTS if inner.online else WINDOW)
        if given is not None and (scenario := as_scenario(given)).num_slots:
            span = scenario.span("train")
            self._span = {"scenario": span, "slots": min(length, span.num_slots)}
        elif inner.online and inner.past_slots >= inner.history_slots:
            self._span = {"slots": min(length, inner.held_out("validation", 1)[0].num_slots)}
        if self._span:
            inner.configure(**self._span)
        horizons = set()
        for seed in range(1 if env_id in PRESETS else _PROBES):
            self.example = self.instance(seed)
            horizons.add(inner.horizon)
        self.horizon: int = max(horizons)
        limit = self.probe.spec.max_episode_steps or self.horizon
        self.even = len(horizons) == 1 and limit >= self.horizon  # all are `horizon` steps long

    def instance(self, seed: int) -> Scenario:
        """What an episode with a seed plays."""
        self.probe.reset(seed=seed)
        scenario: Scenario = self.probe.unwrapped.scenario
        return scenario

    def vec_env(self, count: int) -> VecEnv:
        """The environments to train on."""
        if self.env_id in PRESETS:
            options: dict[str, Any] = self.options | self._span
            return VecMonitor(make_sb3_vec_env(self.env_id, count, **options))
        venv = make_sb3_vec_env(self.env_id, count, **self.options)
        for env in venv.envs if self._span else ():  # the id's function may not take a scenario
            env.unwrapped.configure(**self._span)
        return VecMonitor(venv)
