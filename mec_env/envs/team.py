"""The PettingZoo environments: each node is an agent, and all share one reward."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from pettingzoo import AECEnv, ParallelEnv

from mec_env.checks import Flags, InputError, integer, known_keys
from mec_env.envs import spaces
from mec_env.envs.settings import RENDER_MODES, read_settings
from mec_env.envs.single import EdgeCacheEnv
from mec_env.kernels import step
from mec_env.kernels.jit import direct
from mec_env.scenario import Scenario

_look_from = direct(step.look)
Observation = dict[str, Any]


class _Team:
    """What both forms share. Agents have the nodes' names.

    An observation is {"observation": the flat features as that node sees them, "action_mask": what
    `action_space.sample` takes}. The arguments are `EdgeCacheEnv`'s, and `rounds`.
    """

    metadata = {"name": "edge_cache_v0", "render_modes": RENDER_MODES, "render_fps": 2}  # noqa: RUF012

    def __init__(
        self, render_mode: str | None = None, rounds: int | None = None, **options: Any
    ) -> None:
        settings = read_settings(render_mode=render_mode, **options)
        example = settings.example
        if settings.full_observation:
            raise InputError('agents have local observations; drop observation="full"')
        if settings.horizon or (rounds is not None and example.num_slots):
            raise InputError("a team plays whole rounds; set rounds, or on a trace slots")
        if rounds is not None:
            options["horizon"] = integer("rounds", rounds, 1) * example.num_nodes
        self.single = EdgeCacheEnv(**options)
        self.render_mode = render_mode
        names = getattr(example, "node_names", [f"n{node}" for node in range(example.num_nodes)])
        self.possible_agents, self.agents = list(names), list[str]()
        self.action_spaces = {agent: spaces.action_space(settings) for agent in names}
        self.observation_spaces = {agent: self._observation_space() for agent in names}

    def _observation_space(self) -> gymnasium.spaces.Dict:
        settings = self.single.batch.settings
        services = settings.example.num_services
        high, length = (1, 2**services) if settings.discrete else (2, services)
        mask = gymnasium.spaces.Box(0, high, (length,), np.int8)
        return gymnasium.spaces.Dict(
            observation=spaces.observation_space(settings), action_mask=mask
        )

    def observation_space(self, agent: str) -> gymnasium.Space[Any]:
        """An agent's observation space."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gymnasium.Space[Any]:
        """An agent's action space."""
        return self.action_spaces[agent]

    @property
    def scenario(self) -> Scenario:
        """The instance of this episode."""
        return self.single.scenario

    @property
    def cache(self) -> Flags:
        """A copy of the (N, S) placement."""
        return self.single.cache

    def _begin(self, seed: int | None, options: Mapping[str, Any] | None) -> dict[str, Any]:
        # PettingZoo's tests pass options of their own, so only "scenario" is read.
        info = self.single.reset(seed=seed, options={"scenario": (options or {}).get("scenario")})[
            1
        ]
        if len(self.cache) != len(self.possible_agents):
            raise InputError(
                f"the scenario has {len(self.cache)} nodes and the team "
                f"{len(self.possible_agents)}; make an environment for it with scenario=..."
            )
        self.agents = list(self.possible_agents)
        self._show()
        return info

    def _look(self, first: int, count: int) -> list[Observation]:
        batch = self.single.batch
        batch.require_start()
        observations = np.empty((count, *batch.observation_shape[1:]), np.float32)
        masks = np.empty((count, batch.episodes.masks.shape[1]), np.bool_)
        _look_from(batch.worlds, batch.episodes, first, observations, masks)
        # For MultiBinary, Gymnasium reads 0 as "must be 0" and 2 as "free".
        legal = (masks if batch.settings.discrete else 2 * masks[:, 1::2]).astype(np.int8)
        return [
            {"observation": o.ravel(), "action_mask": m}
            for o, m in zip(observations, legal, strict=True)
        ]

    def _show(self) -> None:
        if self.render_mode == "human":
            self.render()

    def render(self) -> Any:
        """As `EdgeCacheEnv.render`."""
        return self.single.view(self.render_mode)

    def close(self) -> None:
        """Close the window, if there is one."""
        self.single.close()


class ParallelTeamEnv(_Team, ParallelEnv):  # type: ignore[misc]
    """All nodes decide at once. A step is a round, and its reward is that of the new placement."""

    def _observe_all(self) -> dict[str, Observation]:
        return dict(
            zip(self.possible_agents, self._look(0, len(self.possible_agents)), strict=True)
        )

    def reset(self, seed: int | None = None, options: Mapping[str, Any] | None = None) -> Any:
        """Begin an episode."""
        info = self._begin(seed, options)
        return self._observe_all(), {agent: dict(info) for agent in self.agents}

    def step(self, actions: Mapping[str, Any]) -> Any:
        """Give every node a new set."""
        single, agents = self.single, self.possible_agents
        known_keys("agent", actions, self.action_spaces)
        for agent in agents:  # check all before any takes effect
            if agent not in actions:
                raise InputError(f"agent {agent!r} has no action; every agent acts in every step")
            single.batch.sets_from(actions[agent])
        turns = {}
        for _ in agents:
            agent = agents[single.node]
            turns[agent] = _, _, done, _, last = single.step(actions[agent])
        loading = sum(turn[4].get("loading_cost", 0.0) for turn in turns.values())
        reward = -(last["objective"] + loading)
        if single.batch.settings.improvement:
            reward = sum(turn[1] for turn in turns.values())
        shared = last | ({"loading_cost": loading} if single.batch.moving else {})
        infos = {agent: shared | {"trimmed": turns[agent][4]["trimmed"]} for agent in agents}
        self.agents = [] if done else self.agents
        self._show()
        rewards, ends, cuts = (dict.fromkeys(agents, value) for value in (reward, done, False))
        return self._observe_all(), rewards, ends, cuts, infos


class TurnTeamEnv(_Team, AECEnv):  # type: ignore[misc]
    """The nodes take turns, exactly as in `EdgeCacheEnv`, and all get each step's reward."""

    def observe(self, agent: str) -> Observation:
        """What a node would see if it were the next to act."""
        return self._look(self.possible_agents.index(agent), 1)[0]

    def reset(self, seed: int | None = None, options: Mapping[str, Any] | None = None) -> None:
        """Begin an episode."""
        self._publish(0.0, False, self._begin(seed, options))
        self._cumulative_rewards = dict(self.rewards)

    def step(self, action: Any) -> None:
        """Give the selected node a new set; after the end, pass None."""
        agent = self.agent_selection
        if self.terminations[agent]:
            self._was_dead_step(action)
            return
        _, reward, done, _, info = self.single.step(action)
        self._cumulative_rewards[agent] = 0.0
        self._publish(reward, done, info)
        self._accumulate_rewards()
        self._show()

    def _publish(self, reward: float, done: bool, info: dict[str, Any]) -> None:
        self.rewards = dict.fromkeys(self.agents, reward)
        self.terminations = dict.fromkeys(self.agents, done)
        self.truncations = dict.fromkeys(self.agents, False)
        self.infos = {agent: dict(info) for agent in self.agents}
        self.agent_selection: str = self.possible_agents[self.single.node]
