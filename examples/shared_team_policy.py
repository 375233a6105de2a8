"""Train one policy that all nodes share, on the parallel PettingZoo environment, and score it.

    python examples/shared_team_policy.py [STEPS]

All nodes decide at once, so none can see what another has chosen in the same round.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecEnv

import baselines
import mec_env


def stacked(observations: dict[str, Any], key: str) -> Any:
    """One part of every agent's observation, as a batch."""
    return np.stack([seen[key] for seen in observations.values()])


class AgentsAsEnvs(VecEnv):
    """Shows SB3 each agent of a team as one environment of a batch, with its mask."""

    def __init__(self, team: Any) -> None:
        self.team, agent = team, team.possible_agents[0]
        spaces = team.observation_space(agent)["observation"], team.action_space(agent)
        super().__init__(len(team.possible_agents), *spaces)

    def reset(self) -> Any:
        self.seen = self.team.reset(seed=self._seeds[0])[0]
        self._reset_seeds()
        return stacked(self.seen, "observation")

    def step_async(self, actions: Any) -> None:
        self.actions = dict(zip(self.team.agents, actions, strict=True))

    def step_wait(self) -> Any:
        self.seen, *outcome = self.team.step(self.actions)
        rewards, ends, _, infos = (list(part.values()) for part in outcome)
        observations = self.reset() if all(ends) else stacked(self.seen, "observation")
        return observations, np.array(rewards, np.float32), np.array(ends), infos

    def action_masks(self) -> Any:
        return stacked(self.seen, "action_mask").astype(bool)

    def env_method(self, method_name: str, *args: Any, **kwargs: Any) -> list[Any]:
        return list(getattr(self, method_name)())

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        owner = self if attr_name == "action_masks" else self.team
        return [getattr(owner, attr_name)] * self.num_envs

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self.team, attr_name, value)

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False] * self.num_envs

    def close(self) -> None:
        self.team.close()


def main(steps: int) -> None:
    """Train for some agent steps, and print the comparison on the default suite."""
    torch.set_num_threads(1)
    envs = AgentsAsEnvs(mec_env.parallel_env(reward="improvement"))
    settings: dict[str, Any] = {
        "n_steps": 256,
        "batch_size": 256,
        "n_epochs": 2,
        "learning_rate": 1e-3,
    }
    model = MaskablePPO(baselines.ServicePolicy, envs, seed=0, device="cpu", **settings).learn(
        steps
    )

    def shared_policy(scenario: mec_env.Scenario) -> Any:
        team = mec_env.parallel_env(scenario=scenario)
        seen = team.reset()[0]
        while team.agents:
            masks = stacked(seen, "action_mask")
            actions = model.predict(
                stacked(seen, "observation"), action_masks=masks, deterministic=True
            )[0]
            seen = team.step(dict(zip(team.agents, actions, strict=True)))[0]
        return team.cache

    print(baselines.compare([shared_policy, "greedy:cooperate=true"], suite="default"))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 300_000)
