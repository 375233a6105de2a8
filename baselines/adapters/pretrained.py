"""The `pretrained` policy: the shipped network, or weights like it."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from baselines.adapters.agents import Agent, starting
from baselines.player import PlanPlayer, Player
from baselines.policy import CannotPlayError
from baselines.rollout import Start, begin, environment_for, play
from baselines.solvers.problem import SearchResult
from mec_env import Scenario
from mec_env.checks import Flags, integer
from mec_env.compiled import untimed


def network_player(
    policy: Agent, env: Any, seed: int | None, samples: int = 1, weights: Any = None
) -> Player:
    """The network in an environment. With several samples, the best of them is played."""
    if integer("samples", samples, 1) > 1:
        return PlanPlayer(policy, env, seed)
    with untimed():
        from baselines.agents.pretrained import ServicePlayer, load_weights  # loads torch

        return ServicePlayer(policy, env, seed, load_weights(weights))


@dataclasses.dataclass(frozen=True)
class Pretrained(Agent):
    """Plays the likeliest episode and `samples` - 1 drawn ones, and keeps the best."""

    def _place(self, scenario: Scenario, seed: int | None) -> dict[str, Any]:
        samples = integer("samples", self.options.get("samples", 1), 1)
        if samples > 1 and scenario.num_slots:
            raise CannotPlayError(
                "picking the best of several episodes would look ahead; use samples=1"
            )
        with untimed():
            from baselines.agents.pretrained import ServicePlayer, load_weights  # loads torch

            network = load_weights(self.options.get("weights"))
        agent = dataclasses.replace(self, rules={"history": network.history})
        with starting():
            envs = environment_for([scenario] * samples, **agent._suited_to(scenario)[1])
        player = ServicePlayer(self, envs, seed, network, draws=samples > 1)
        start = Start(envs, player, begin(envs, [scenario] * samples, seed))
        caches, steps = play(start)
        best = caches[np.argmin([row.last_schedule.objective for row in envs.envs])]
        played = self._played(start) | {"rounds": steps / (scenario.num_nodes * len(best))}
        return {"caches": best, "evaluations": samples * steps, "played": played}

    def _plan(
        self, scenario: Scenario, slot: int, previous: Flags, rng: np.random.Generator
    ) -> SearchResult:
        placed = self._place(scenario, int(rng.integers(2**32)))
        return SearchResult(placed["caches"][0], placed["evaluations"])


def outside_training(scenario: Scenario) -> str | None:
    """How a scenario differs from those that the shipped weights learnt on."""
    first, last, _, _ = scenario.neighbours
    if (last - first).min() < scenario.num_nodes:
        return "its nodes are not all linked"
    if scenario.num_slots:
        return "its demand moves"
    if scenario.shape != (12, 8):
        return "it does not have 12 nodes and 8 services"
    demand = scenario.arrivals.sum(axis=0)
    if not 50 <= demand.sum() / scenario.num_nodes <= 150:
        return "its arrival rate is far from 100 tasks/s a node"
    return "one service has much of its demand" if demand.max() > 0.2 * demand.sum() else None
