"""Making an SB3 model for some settings."""

from __future__ import annotations

import inspect
import math
import warnings
from typing import Any

from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv, VecMonitor

from baselines.agents.groups import GroupedBuffer
from baselines.agents.policy import ServicePolicy
from baselines.agents.pretrained import load_weights
from baselines.training.settings import TrainSettings
from mec_env import InputError, make_sb3_vec_env
from mec_env.checks import integer, known_keys, number

CLASSES: dict[str, Any] = {"maskable-ppo": MaskablePPO, "ppo": PPO, "a2c": A2C, "dqn": DQN}
_LEAST = {"learning_starts": 0, "batch_size": 2, "gradient_steps": -1, "sde_sample_freq": -1}
_OURS = ("self", "policy", "env", "seed", "tensorboard_log", "verbose", "_init_setup_model")


class Recipe:
    """The environment and the hyperparameters of a run."""

    def __init__(self, settings: TrainSettings, options: dict[str, Any]) -> None:
        self.settings, self.algorithm = settings, CLASSES[settings.algo]
        probe = make_sb3_vec_env(settings.env, 1, 0, **options)
        probe.reset()
        self.horizon, self._example = probe.envs[0].horizon, probe.envs[0].scenario
        self.stage = self._example.num_nodes if self._example.num_slots else self.horizon
        if settings.algo == "dqn" and probe.action_space.shape:
            raise InputError(
                "DQN needs Discrete actions, so at most 12 services; use another algorithm"
            )
        known = [key for key in inspect.signature(self.algorithm).parameters if key not in _OURS]
        known_keys("hyperparameter", settings.hyper, [*known, "n_envs", *["group"] * self.shared])
        self.hyper = self._defaults() | settings.hyper
        envs = integer("n_envs", self.hyper.pop("n_envs"), 1)
        self.group = integer("group", self.hyper.pop("group", 1), 1)
        if envs % self.group:
            raise InputError(f"n_envs is {envs}; it must be a multiple of group, {self.group}")
        for key in set(settings.hyper) & set(known):
            usual = inspect.signature(self.algorithm).parameters[key].default
            if type(usual) is float:
                number(key, settings.hyper[key])
            elif type(usual) is int:
                integer(key, settings.hyper[key], _LEAST.get(key, 1))
        if self.group > 1 and self.hyper["n_steps"] % self.horizon:
            raise InputError(
                f"groups compare whole episodes, so n_steps must be a multiple of {self.horizon}"
            )
        self.env: VecEnv = VecMonitor(make_sb3_vec_env(settings.env, envs, **options))

    @property
    def shared(self) -> bool:
        """Whether the network is `ServicePolicy`'s."""
        return self.settings.network == "service"

    def _defaults(self) -> dict[str, Any]:
        """Ours were tuned on the validation split. SB3's networks keep nearly all of SB3's."""
        if self.shared:
            warm, moving = self.settings.imitate or self.settings.init, self._example.num_slots
            return {
                "n_envs": 8 * max(1, 384 // self.horizon),
                "group": 8,
                "n_steps": self.horizon,
                "batch_size": 256,
                "n_epochs": 2,
                "learning_rate": 2e-4 if warm else 2e-3,
                "ent_coef": 0.001 if warm else 0.01,
            } | (
                {"gae_lambda": 0.9}
                if self.settings.hyper.get("group") == 1
                else {"gamma": 0.7 if moving else 1.0, "vf_coef": 0.0}
            )
        by_algorithm: dict[str, dict[str, Any]] = {
            "a2c": {},
            "dqn": {"buffer_size": 100_000, "train_freq": 1},
        }
        rollout = {"n_steps": self.horizon * math.ceil(256 / self.horizon)}
        return {"n_envs": 8} | by_algorithm.get(self.settings.algo, rollout)

    def new_model(self) -> Any:
        """An untrained model, or one with the weights that `init` names."""
        settings, hyper = self.settings, dict(self.hyper)
        full = settings.options.get("observation") == "full"
        policy: Any = ServicePolicy if self.shared else "MultiInputPolicy" if full else "MlpPolicy"
        start = None
        if settings.init:
            start = load_weights(None if settings.init == "pretrained" else settings.init)
            hyper["policy_kwargs"] = start.shape
        if self.shared:
            rate = number("learning_rate", hyper["learning_rate"], positive=True)
            hyper["learning_rate"] = LinearSchedule(rate, 0.0, 1.0)
        if self.group > 1:
            hyper["rollout_buffer_class"] = GroupedBuffer
            hyper["rollout_buffer_kwargs"] = {"group": self.group, "stage": self.stage}
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "You have specified a mini-batch size")
                options = {"device": "cpu", "seed": settings.seed % 2**32} | hyper
                model = self.algorithm(policy, self.env, **options)
        except (AssertionError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(
                f"SB3 refuses the hyperparameters {settings.hyper}: {error}"
            ) from error
        if start is not None:
            model.policy.network.load_state_dict(start.state_dict())
        return model
