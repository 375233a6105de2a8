"""What a training run is."""

from __future__ import annotations

import dataclasses
import json
from typing import Any

from mec_env import DEFAULT_ID, OPTIONS, InputError, checked_id
from mec_env.checks import choice, integer, known_keys

ALGORITHMS = ("maskable-ppo", "ppo", "a2c", "dqn")
NETWORKS = ("service", "mlp")
CHECKPOINT_SECONDS = 30.0


@dataclasses.dataclass(frozen=True)
class TrainSettings:
    """Everything that decides a run's result. All values are plain JSON.

    Attributes:
        env, options: the environment's id and options. The reward is "improvement" unless set.
        algo: one of `ALGORITHMS`.
        network: "service" (`ServicePolicy`, for MaskablePPO) or "mlp" (SB3's own). The default is
            "service" wherever it applies.
        steps: environment steps of reinforcement learning, rounded up to a whole rollout.
        imitate: episodes of the planner to imitate before that.
        init: weights to start from: "pretrained", or a run's weights.safetensors.
        hyper: keyword arguments for the SB3 algorithm, and `n_envs` and `group`.
        threads: torch's threads.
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

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> TrainSettings:
        """Settings, with a hint for a misspelt one."""
        known_keys("setting", values, [field.name for field in dataclasses.fields(cls)])
        return cls(**values)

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
        shareable = algo == ALGORITHMS[0] and options.get("observation", "flat") == "flat"
        network = choice("network", self.network or NETWORKS[not shareable], NETWORKS)
        if network == "service" and not shareable:
            raise InputError(
                'network "service" needs maskable-ppo and flat observations; use "mlp"'
            )
        if (self.imitate or self.init) and network != "service":
            raise InputError('imitate and init need the network "service"')
        integer("steps", self.steps, 0 if integer("imitate", self.imitate) else 1)
        integer("seed", self.seed)
        integer("threads", self.threads, 1, 1024)
        self.__dict__.update(
            env=checked_id(self.env), algo=algo, network=network, options=options, hyper=plain[1]
        )
