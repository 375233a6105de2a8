"""Policies with SB3's `predict`, for any form of the environment."""

from __future__ import annotations

import abc
import functools
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

from baselines.episodes import actor_of, environment_for, play
from baselines.policies.catalogue import Search, is_search, read_policy
from baselines.search.ice import OMEGA, accepts
from baselines.search.sets import feasible_sets, random_sets
from mec_env import InputError, Scenario
from mec_env.checks import Flags, integer, number, show
from mec_env.scenario.generator import seeded

Plan = Callable[[Scenario, int, Flags, np.random.Generator], tuple[Flags, int]]


class _Remote:
    """One sub-environment of an SB3 VecEnv, which may live in another process."""

    def __init__(self, venv: Any, index: int) -> None:
        self._venv, self._index = venv, index

    def __getattr__(self, name: str) -> Any:
        if name == "evaluate":
            call = functools.partial(self._venv.env_method, name, indices=self._index)
            return lambda *arguments: call(*arguments)[0]
        return self._venv.get_attr(name, self._index)[0]


def _rows_of(env: Any) -> list[Any]:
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


def _is_discrete(env: Any) -> bool:
    space = getattr(env, "single_action_space", None) or env.action_space
    return isinstance(space, gymnasium.spaces.Discrete)


class Player(abc.ABC):
    """A policy that looks at the environment itself, not only at observations.

    `evaluations` counts the objective evaluations that it has spent, apart from the steps.
    """

    def __init__(self, env: Any, seed: int | None) -> None:
        self.rows, self.discrete = _rows_of(env), _is_discrete(env)
        self.rng, self.evaluations = seeded(seed), 0
        self._scenarios: dict[int, tuple[Scenario, int]] = {}

    @abc.abstractmethod
    def choose(self, index: int, scenario: Scenario, fresh: bool) -> Flags:
        """The acting node's set in one row; `fresh` at the first call of an episode."""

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
            scenario = row.scenario if fresh or known is None else known[0]
            self._scenarios[index] = scenario, time
            actions.append(self.action_for(self.choose(index, scenario, fresh)))
        sample = observation["node"] if isinstance(observation, dict) else observation
        return np.array(actions if np.ndim(sample) > 1 else actions[0]), state


class PlanPlayer(Player):
    """Finds a placement at the start of an episode or slot, and plays it node by node."""

    def __init__(self, env: Any, seed: int | None, plan: Plan, scored_alone: bool = False) -> None:
        super().__init__(env, seed)
        self.plan, self._warn = plan, scored_alone
        self._plans: dict[int, tuple[int, Flags]] = {}

    def choose(self, index: int, scenario: Scenario, fresh: bool) -> Flags:
        """The acting node's part of the plan."""
        row = self.rows[index]
        if self._warn and not np.array_equal(scenario.links, "none") and scenario.num_nodes > 1:
            self._warn = False
            warnings.warn(
                "this environment schedules with its links, so its numbers are not those of the "
                'paper\'s baseline, which has none: use baselines.solve or topology="none", or '
                "pass cooperate=True to say that you want these",
                stacklevel=3,
            )
        if fresh or self._plans[index][0] != row.slot:
            cache, evaluations = self.plan(scenario, row.slot, row.cache, self.rng)
            self._plans[index] = row.slot, cache
            self.evaluations += evaluations
        return np.asarray(self._plans[index][1][row.node])


class OnlineIce(Player):
    """One Gibbs iteration a step, at the acting node."""

    def __init__(self, env: Any, seed: int | None, omega: float = OMEGA) -> None:
        super().__init__(env, seed)
        self.omega = number("omega", omega, positive=True)
        self._sets: dict[int, Any] = {}

    def choose(self, index: int, scenario: Scenario, fresh: bool) -> Flags:
        """A uniform proposal, or the node's set as it is."""
        row = self.rows[index]
        if fresh:
            self._sets[index] = feasible_sets(scenario)
        current, proposal = (
            row.cache[row.node],
            random_sets(self._sets[index], [row.node], self.rng)[0],
        )
        before, after = (row.evaluate(self.action_for(chosen)) for chosen in (current, proposal))
        self.evaluations += 1  # `before` is what the last step reported
        return np.asarray(proposal if accepts(after - before, self.omega, self.rng) else current)


def best_rollout(
    agent: Any, scenario: Scenario, samples: int, seed: int | None
) -> tuple[Flags, int]:
    """The best (slots, N, S) placements of a greedy and some sampled episodes; their steps."""
    if integer("samples", samples, 1) > 1 and scenario.num_slots:
        raise InputError("picking the best of several episodes would look ahead; use samples=1")
    envs = environment_for([scenario] * samples)
    actor = agent.sampler(seed) if samples > 1 else actor_of(agent, envs)
    caches, infos = play(envs, [scenario] * samples, actor, seed)
    return caches[infos["objective"].argmin()], samples * envs.envs[0].horizon


def make_policy(name: str, env: Any, seed: int | None = None, **options: Any) -> Any:
    """A named policy for an environment, with SB3's `predict`, so `evaluate_policy` takes it."""
    name, options = read_policy(name, options)
    if is_search(name):
        search = Search(name, options)
        return PlanPlayer(env, seed, lambda *given: search.plan(*given)[:2], search.scored_alone)
    if name == "ice-online":
        return OnlineIce(env, seed, **options)
    from baselines.agents.pretrained import Agent  # loads torch

    samples = integer("samples", options.get("samples", 1), 1)
    if samples == 1:
        return Agent.load(options.get("weights"), _is_discrete(env))
    agent = Agent.load(options.get("weights"))

    def plan(
        scenario: Scenario, slot: int, start: Flags, rng: np.random.Generator
    ) -> tuple[Flags, int]:
        caches, evaluations = best_rollout(agent, scenario, samples, int(rng.integers(2**32)))
        return caches[0], evaluations

    return PlanPlayer(env, seed, plan)
