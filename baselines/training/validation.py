"""The true objective during training, on instances that are never trained on."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np

from baselines.adapters.models import Model
from baselines.evaluation.instances import held_out
from baselines.registry import ONLINE_REFERENCES, REFERENCES
from baselines.rollout import Start, begin, environment_for, play
from baselines.running import solve
from baselines.solution import Solution, score
from mec_env import Scenario

MEASURES = ("objective", "response_time", "outsourced")
_DECISIONS = 25_000  # steps times services in one validation, which keeps large ones short


def _means(solutions: list[Solution]) -> dict[str, float]:
    return {key: float(np.mean([getattr(one, key) for one in solutions])) for key in MEASURES}


@functools.lru_cache(16)  # the runs of a sweep share their instances
def _reference(name: str, scenarios: tuple[Scenario, ...]) -> dict[str, float]:
    return _means([solve(name, scenario, seed) for seed, scenario in enumerate(scenarios)])


class Validation:
    """Up to 32 instances of the validation split, the same for every run."""

    def __init__(self, env_id: str, options: dict[str, Any], horizon: int) -> None:
        first = held_out(env_id, options, "validation", 1, 0)[0]
        horizon = max(horizon, first.num_slots * first.num_nodes)  # training's may be shorter
        count = min(32, 1 + _DECISIONS // (horizon * first.num_services))
        self.online = first.online
        self.scenarios = held_out(env_id, options, "validation", count, 0)
        self._agent = Model(None, follows_id=True)._on_id(env_id, options)
        alike = len({(one.shape, one.num_slots) for one in self.scenarios}) == 1
        batches = [self.scenarios] if alike else [[one] for one in self.scenarios]
        self._batches = [
            (environment_for(batch, **self._agent._suited_to(batch[0])[1]), batch)
            for batch in batches
        ]

    def references(self) -> dict[str, dict[str, float]]:
        """The means of the policies that an agent is shown beside."""
        names = ONLINE_REFERENCES if self.online else REFERENCES
        return {name: dict(_reference(name, tuple(self.scenarios))) for name in names}

    def measure(self, model: Any) -> dict[str, float]:
        """A model's means, with its likeliest actions."""
        agent = dataclasses.replace(self._agent, function=model.policy)
        if agent.make_env is not None:
            return _means([solve(agent, scenario) for scenario in self.scenarios])
        caches = [
            placed
            for envs, batch in self._batches
            for placed in play(Start(envs, agent._player(envs, 0), begin(envs, batch, 0)))[0]
        ]
        return _means(list(map(score, self.scenarios, caches)))
