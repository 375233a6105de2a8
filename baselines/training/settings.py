"""What a training run is."""

from __future__ import annotations

import dataclasses
import json
from typing import Any

import gymnasium

from baselines.policies.wrappers import changing_wrapper
from mec_env import DEFAULT_ID, OPTIONS, PRESETS, InputError, checked_id, make_env
from mec_env.checks import choice, integer, known_keys, number

ALGORITHMS = ("maskable-ppo", "ppo", "a2c", "dqn", "group-ppo")
NETWORKS = ("service", "mlp")
CHECKPOINT_SECONDS = 30.0
_DECAY = {"service": 0.25, "mlp": 0.0}


def _view_of(env_id: str, options: dict[str, Any]) -> tuple[bool, bool]:
    """Whether the view is the flat one alone, and whether a wrapper changes it or the actions."""
    if env_id in PRESETS:
        rules, changed = gymnasium.spec(env_id).kwargs | options, False
    else:  # a run keeps its scenario elsewhere
        env = make_env(
            env_id, **{k: v for k, v in options.items() if k not in ("scenario", "slots")}
        )
        rules, changed = env.unwrapped.options, changing_wrapper(env) is not None
    flat = rules.get("observation", "flat") == "flat" and rules.get("action") != "ranked"
    return flat and rules.get("mask") != "observation", changed


@dataclasses.dataclass(frozen=True)
class TrainSettings:
    """Everything that decides a run's result. All values are plain JSON.

    Attributes:
        env, options: the environment's id and options. With our ids, the reward is "improvement"
            unless set.
        algo: one of `ALGORITHMS`.
        network: "service" (`ServicePolicy`, for all but DQN) or "mlp" (SB3's own). The default is
            "service" for maskable-ppo and group-ppo, on flat observations that no wrapper changes.
        steps: environment steps of reinforcement learning, rounded up to a whole rollout.
        imitate: episodes of the planner to imitate before that.
        init: weights to start from: "pretrained", or a run's weights.safetensors.
        hyper: keyword arguments for the SB3 algorithm, and `n_envs`, `group` and `foresight`.
        threads: torch's threads.
        decay: the last share of the steps, over which the learning rate falls to 0 in a line. The
            default is 0.25 for "service", and 0 for "mlp".
    """

    env: str = DEFAULT_ID
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    algo: str = ALGORITHMS[0]
    network: str | None = None
    steps: int = 300_000
    imitate: int = 0
    init: str | None = None
    seed: int = 0
    hyper: dict[str, Any] = dataclasses.field(default_factory=dict)
    threads: int = 1
    decay: float | None = None

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> TrainSettings:
        """Settings, with a hint for a misspelt one."""
        known_keys("setting", values, [field.name for field in dataclasses.fields(cls)])
        return cls(**values)

    @classmethod
    def from_stored(cls, values: dict[str, Any]) -> TrainSettings:
        """Settings from a file. One that names no decay means 1 for the network "service"."""
        settings = cls.from_dict(values)
        whole = values.get("decay") is None and settings.network == "service"
        return dataclasses.replace(settings, decay=1.0) if whole else settings

    def __post_init__(self) -> None:
        spelt = str(self.algo).lower().replace("maskableppo", ALGORITHMS[0])
        algo = choice("algorithm", spelt, ALGORITHMS)
        try:
            plain = json.loads(json.dumps([self.options, self.hyper]))
        except (TypeError, ValueError) as error:
            raise InputError(f"options and hyper must be plain JSON values ({error})") from None
        if not all(isinstance(part, dict) for part in plain):
            raise InputError("options and hyper must each map names to values")
        env, options = checked_id(self.env), plain[0]
        if env in PRESETS:  # a user's id has its own options, and the reward that it was given
            known_keys("option", options, OPTIONS)
            options = {"reward": "improvement"} | options
        flat, changed = _view_of(env, options)
        shareable = flat and algo != "dqn"
        suits = algo == "group-ppo" or (algo == ALGORITHMS[0] and flat and not changed)
        network = choice("network", self.network or NETWORKS[not suits], NETWORKS)
        if algo == "group-ppo" and not (shareable and network == "service"):
            raise InputError('group-ppo needs the network "service" and flat observations')
        if network == "service" and not shareable:
            raise InputError(
                'network "service" needs maskable-ppo, ppo or a2c, and flat observations; use "mlp"'
            )
        if (self.imitate or self.init) and network != "service":
            raise InputError('imitate and init need the network "service"')
        integer("steps", self.steps, 0 if integer("imitate", self.imitate) else 1)
        integer("seed", self.seed)
        integer("threads", self.threads, 1, 1024)
        decay = _DECAY[network] if self.decay is None else self.decay
        self.__dict__["decay"] = number("decay", decay, high=1.0)
        self.__dict__.update(env=env, algo=algo, network=network, options=options, hyper=plain[1])
