"""The true objective during training, on instances that are never trained on."""

from __future__ import annotations

from typing import Any

import numpy as np

from baselines.episodes import actor_of, environment_for, play
from baselines.evaluation.instances import PLAY_OPTIONS, held_out
from baselines.policies.solving import solve
from baselines.solution import Solution, score

MEASURES = ("objective", "response_time", "outsourced")
REFERENCES = ("ice", "greedy", "noncooperative")
_DECISIONS = 25_000  # steps times services in one validation, which keeps large ones short


def _means(solutions: list[Solution]) -> dict[str, float]:
    return {key: float(np.mean([getattr(one, key) for one in solutions])) for key in MEASURES}


class Validation:
    """Up to 32 instances of the validation split, the same for every run."""

    def __init__(self, env_id: str, options: dict[str, Any], horizon: int) -> None:
        services = held_out(env_id, options, "validation", 1, 0)[0].num_services
        count = min(32, 1 + _DECISIONS // (horizon * services))
        self.scenarios = held_out(env_id, options, "validation", count, 0)
        rules = {key: options[key] for key in PLAY_OPTIONS if key in options}
        self._envs = environment_for(self.scenarios, **rules)

    def references(self) -> dict[str, dict[str, float]]:
        """The means of ICE and of the paper's two baselines."""
        return {
            name: _means(
                [solve(name, scenario, seed) for seed, scenario in enumerate(self.scenarios)]
            )
            for name in REFERENCES
        }

    def measure(self, model: Any) -> dict[str, float]:
        """A model's means, with its likeliest actions."""
        caches, _ = play(self._envs, self.scenarios, actor_of(model, self._envs), 0)
        return _means(list(map(score, self.scenarios, caches)))
