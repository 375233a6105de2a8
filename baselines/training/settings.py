"""What a training run is."""

from __future__ import annotations

import dataclasses
import json
from typing import Any

from mec_env import DEFAULT_ID, OPTIONS, InputError, checked_id
from mec_env.checks import choice, integer, known_keys, number

ALGORITHMS = ("maskable-ppo", "ppo", "a2c", "dqn")
NETWORKS = ("service", "mlp")
CHECKPOINT_SECONDS = 30.0
_DECAY = {"service": 0.25, "mlp": 0.0}


@dataclasses.dataclass(frozen=True)
class TrainSettings:
    """Everything that decides a run's result. All values are plain JSON.

    Attributes:
        env, options: the environment's id and options. The reward is "improvement" unless set.
        algo: one of `ALGORITHMS`.
        network: "service" (`ServicePolicy`, for all but DQN) or "mlp" (SB3's own). The default is
            "service" for MaskablePPO on flat observations.
        steps: environment steps of reinforcement learning, rounded up to a whole rollout.
        imitate: episodes of the planner to imitate before that.
        init: weights to start from: "pretrained", or a run's weights.safetensors.
        hyper: keyword arguments for the SB3 algorithm, and `n_envs` and `group`.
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
        known_keys("option", plain[0], OPTIONS)
        options = {"reward": "improvement"} | plain[0]
        shareable = algo != "dqn" and options.get("observation", "flat") == "flat"
        usual = "service" if shareable and algo == ALGORITHMS[0] else "mlp"
        network = choice("network", self.network or usual, NETWORKS)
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
        self.__dict__.update(
            env=checked_id(self.env), algo=algo, network=network, options=options, hyper=plain[1]
        )
