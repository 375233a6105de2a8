"""Policies with SB3's `predict`, for any form of the environment."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from baselines.episodes import actor_of, environment_for, history_for, play
from baselines.player import Player, is_discrete, rows_of
from baselines.policies.catalogue import Search, is_search, read_policy
from baselines.solvers.ice.online import OnlineIce
from mec_env import RANKED_FEATURES, InputError, Scenario
from mec_env.checks import Flags, integer

Plan = Callable[[Scenario, int, Flags, np.random.Generator], tuple[Flags, int]]


class PlanPlayer(Player):
    """Finds a placement at the start of an episode or slot, and plays it node by node.

    A plan of shape (slots, N, S) serves the whole episode.
    """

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
        slot, whole = row.slot, not fresh and self._plans[index][1].ndim == 3
        if fresh or not (whole or self._plans[index][0] == slot):
            blind = scenario.online and not self.sees_future
            if self.sees_future and 0 < scenario.num_slots * scenario.num_nodes < row.horizon:
                raise InputError("hindsight needs the whole trace, and this environment is sealed")
            known, now = (row.revealed, 0) if blind else (scenario, slot)
            cache, evaluations = self.plan(known, now, row.cache, self.rng)
            self._plans[index] = slot, cache
            self.evaluations += evaluations
        plan = self._plans[index][1]
        return np.asarray((plan[slot] if plan.ndim == 3 else plan)[row.node])


def best_rollout(
    agent: Any, scenario: Scenario, samples: int, seed: int | None
) -> tuple[Flags, int]:
    """The best (slots, N, S) placements of a greedy and some sampled episodes; their steps."""
    if integer("samples", samples, 1) > 1 and scenario.num_slots:
        raise InputError("picking the best of several episodes would look ahead; use samples=1")
    envs = environment_for([scenario] * samples, **history_for(agent, scenario.online))
    actor = agent.sampler(seed) if samples > 1 else actor_of(agent, envs)
    caches, infos = play(envs, [scenario] * samples, actor, seed)
    return caches[infos["objective"].argmin()], samples * envs.envs[0].horizon


def make_policy(name: str, env: Any, seed: int | None = None, **options: Any) -> Any:
    """A named policy for an environment, with SB3's `predict`, so `evaluate_policy` takes it."""
    name, options = read_policy(name, options)
    row = rows_of(env)[0]
    if row.feature_names[: len(RANKED_FEATURES)] == RANKED_FEATURES:
        raise InputError(
            f"{name} chooses among all sets, and the ranked view offers only some; use "
            "baselines.solve or compare, or the same instances in the flat view"
        )
    if is_search(name):
        search = Search(name, options).loaded()
        player = PlanPlayer(env, seed, lambda *given: search.plan(*given)[:2], search.scored_alone)
        player.sees_future = search.sees_future
        return player
    if name == "ice-online":
        return OnlineIce(env, seed, **options)
    from baselines.agents.pretrained import Agent  # loads torch

    samples = integer("samples", options.get("samples", 1), 1)
    if samples == 1:
        return Agent.load(options.get("weights"), is_discrete(env)).reading(row.history_slots)
    agent = Agent.load(options.get("weights"))

    def plan(
        scenario: Scenario, slot: int, start: Flags, rng: np.random.Generator
    ) -> tuple[Flags, int]:
        caches, evaluations = best_rollout(agent, scenario, samples, int(rng.integers(2**32)))
        return caches[0], evaluations

    return PlanPlayer(env, seed, plan)
