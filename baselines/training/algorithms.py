"""Making an SB3 model for some settings."""

from __future__ import annotations

import copy
import inspect
import math
import warnings
from typing import Any

from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.vec_env import VecEnv, VecMonitor

from baselines.agents.groups import GroupedBuffer
from baselines.agents.policy import ServicePolicy
from baselines.agents.pretrained import load_weights
from baselines.training.settings import TrainSettings
from mec_env import InputError, make_sb3_vec_env
from mec_env.checks import LARGEST, integer, known_keys, number, show

CLASSES: dict[str, Any] = {"maskable-ppo": MaskablePPO, "ppo": PPO, "a2c": A2C, "dqn": DQN}
_LEAST = {"learning_starts": 0, "batch_size": 2, "gradient_steps": -1, "sde_sample_freq": -1}
_OPTIONAL_NUMBERS = ("clip_range_vf", "target_kl")
_SHARES = ("gamma", "gae_lambda", "tau", "exploration_initial_eps", "exploration_final_eps")
_OURS = ("self", "policy", "env", "seed", "tensorboard_log", "verbose", "_init_setup_model")


def _check(key: str, value: Any, usual: Any) -> None:
    """Hold a hyperparameter to the kind of its default, since SB3 would fail only in training."""
    if type(usual) is bool and value not in (True, False):
        raise InputError(f"{key} is {show(value)}; it must be true or false")
    if type(usual) is int:
        integer(key, value, _LEAST.get(key, 1), 2**31)
    elif type(usual) is float or (key in _OPTIONAL_NUMBERS and value is not None):
        number(key, value, high=1.0 if key in _SHARES else LARGEST)
    elif key.endswith("_kwargs") and not isinstance(value, dict | None):
        raise InputError(f"{key} is {show(value)}; it must map names to values")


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
        parameters = inspect.signature(self.algorithm).parameters
        known = {key: parameters[key].default for key in parameters if key not in _OURS}
        known_keys("hyperparameter", settings.hyper, [*known, "n_envs", *["group"] * self.shared])
        self.hyper = self._defaults() | settings.hyper
        envs = integer("n_envs", self.hyper.pop("n_envs"), 1)
        self.group = integer("group", self.hyper.pop("group", 1), 1)
        if envs % self.group:
            raise InputError(f"n_envs is {envs}; it must be a multiple of group, {self.group}")
        for key, value in self.hyper.items():
            _check(key, value, known[key])
        self.learning_rate = float((known | self.hyper)["learning_rate"])
        self._check_batches(known | self.hyper, envs)
        if self.group > 1 and self.hyper["n_steps"] % self.horizon:
            raise InputError(
                f"groups compare whole episodes, so n_steps must be a multiple of {self.horizon}"
            )
        self.env: VecEnv = VecMonitor(make_sb3_vec_env(settings.env, envs, **options))

    def _check_batches(self, hyper: dict[str, Any], envs: int) -> None:
        """Advantages that are normalised alone become NaN; only plain PPO guards against that."""
        if self.algorithm in (MaskablePPO, A2C) and hyper["normalize_advantage"]:
            rollout = hyper["n_steps"] * envs
            if rollout % hyper.get("batch_size", rollout + 1) == 1:
                raise InputError(
                    f"a rollout of {rollout:,} leaves a batch of one step, whose advantage cannot "
                    "be normalised; change n_steps, n_envs or batch_size"
                )

    @property
    def shared(self) -> bool:
        """Whether the network is `ServicePolicy`'s."""
        return self.settings.network == "service"

    def _defaults(self) -> dict[str, Any]:
        """Ours were tuned on the validation split. SB3's networks keep nearly all of SB3's."""
        if self.shared:
            warm, moving = self.settings.imitate or self.settings.init, self._example.num_slots
            # A2C takes one step for a whole rollout, so its rollouts are short.
            batches = (
                {"n_envs": 16, "use_rms_prop": False}
                if self.algorithm is A2C
                else {"n_envs": 8 * max(1, 384 // self.horizon), "batch_size": 256, "n_epochs": 2}
            )
            return (
                batches
                | {
                    "group": 8,
                    "n_steps": self.horizon,
                    "learning_rate": 2e-4 if warm else 2e-3,
                    "ent_coef": 0.001 if warm else 0.01,
                }
                | (
                    {"gae_lambda": 0.9}
                    if self.settings.hyper.get("group") == 1
                    else {"gamma": 0.7 if moving else 1.0, "vf_coef": 0.0}
                )
            )
        by_algorithm: dict[str, dict[str, Any]] = {
            "a2c": {},
            "dqn": {"buffer_size": 100_000, "train_freq": 1},
        }
        rollout = {"n_steps": self.horizon * math.ceil(256 / self.horizon)}
        return {"n_envs": 8} | by_algorithm.get(self.settings.algo, rollout)

    def new_model(self) -> Any:
        """An untrained model, or one with the weights that `init` names."""
        settings, hyper = self.settings, copy.deepcopy(self.hyper)  # A2C writes into it
        full = settings.options.get("observation") == "full"
        policy: Any = ServicePolicy if self.shared else "MultiInputPolicy" if full else "MlpPolicy"
        start, shape = None, hyper.get("policy_kwargs") or {}
        if settings.init:
            start = load_weights(None if settings.init == "pretrained" else settings.init)
            hyper["policy_kwargs"] = start.shape | shape
            for key in [key for key, size in start.shape.items() if shape.get(key, size) != size]:
                raise InputError(
                    f"policy_kwargs has {key} {show(shape[key])}, but the weights of init have "
                    f"{start.shape[key]}; leave it out"
                )
        if self.shared:
            number("learning_rate", self.learning_rate, positive=True)
            for key in set(shape) & {"net_arch", "activation_fn", "ortho_init"}:
                warnings.warn(
                    f"{key} does nothing: this network takes width and depth", stacklevel=1
                )
        if self.group > 1:
            hyper["rollout_buffer_class"] = GroupedBuffer
            hyper["rollout_buffer_kwargs"] = {"group": self.group, "stage": self.stage}
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "You have specified a mini-batch size")
                options = {"device": "cpu", "seed": settings.seed % 2**32} | hyper
                model = self.algorithm(policy, self.env, **options)
                model.policy.parameters_to_vector()  # fails on a device that holds no values
        except (
            AssertionError,
            AttributeError,
            LookupError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as error:
            raise InputError(
                f"SB3 refuses the hyperparameters {settings.hyper}: {error}"
            ) from error
        if start is not None:
            model.policy.network.load_state_dict(start.state_dict())
        return model
