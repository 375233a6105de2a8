"""A policy with SB3's `predict` that looks at the environment, in any of its forms."""

from __future__ import annotations

import abc
import functools
from typing import Any

import gymnasium
import numpy as np

from mec_env import InputError, Scenario, is_graph
from mec_env.checks import Flags, seeded, show


class _Remote:
    """One sub-environment of an SB3 VecEnv, which may live in another process."""

    def __init__(self, venv: Any, index: int) -> None:
        self._venv, self._index = venv, index

    def __getattr__(self, name: str) -> Any:
        if name == "evaluate":
            call = functools.partial(self._venv.env_method, name, indices=self._index)
            return lambda *arguments: call(*arguments)[0]
        return self._venv.get_attr(name, self._index)[0]


def rows_of(env: Any) -> list[Any]:
    """Something that answers like `env.unwrapped`, for each environment in `env`."""
    if hasattr(env, "env_method"):
        return [_Remote(env, index) for index in range(env.num_envs)]
    inner = getattr(env, "unwrapped", None)
    rows = [getattr(row, "unwrapped", row) for row in getattr(inner, "envs", [inner])]
    if not all(hasattr(row, "evaluate") for row in rows):
        raise InputError(
            f"env is {show(env)}; it must be one of mec-env's: single, native vector, "
            "SyncVectorEnv or any SB3 VecEnv"
        )
    return rows


def is_discrete(env: Any) -> bool:
    space = getattr(env, "single_action_space", None) or env.action_space
    return isinstance(space, gymnasium.spaces.Discrete)


class Player(abc.ABC):
    """A policy that looks at the environment itself, not only at observations.

    `evaluations` counts the objective evaluations that it has spent, apart from the steps.
    """

    sees_future = False

    def __init__(self, env: Any, seed: int | None) -> None:
        self.rows, self.discrete = rows_of(env), is_discrete(env)
        self.rng, self.evaluations = seeded(seed), 0
        self._scenarios: dict[int, tuple[Scenario, int]] = {}

    @abc.abstractmethod
    def choose(self, index: int, scenario: Scenario, fresh: bool) -> Flags:
        """The acting node's set in one row; `fresh` at the first call of an episode."""

    def _read(self, row: Any) -> Scenario:
        """The episode's instance; online, only what is revealed of it."""
        scenario: Scenario = row.revealed if row.online and not self.sees_future else row.scenario
        return scenario

    def action_for(self, chosen: Flags) -> Any:
        """The action that stands for a set."""
        return chosen @ (1 << np.arange(len(chosen))) if self.discrete else chosen.astype(np.int8)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """The next action of each environment, as SB3's models give it."""
        actions = []
        for index, row in enumerate(self.rows):
            time, known = row.time, self._scenarios.get(index)
            fresh = known is None or time == 0 or not 0 <= time - known[1] <= 1
            scenario = self._read(row) if fresh or known is None else known[0]
            self._scenarios[index] = scenario, time
            actions.append(self.action_for(self.choose(index, scenario, fresh)))
        while isinstance(observation, dict):
            if is_graph(observation):  # its own axes are not a batch's
                observation = observation["features"][..., 0, 0]
            else:
                observation = next(iter(observation.values()))
        return np.array(actions if np.ndim(observation) > 1 else actions[0]), state
