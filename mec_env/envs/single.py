"""The Gymnasium environment."""

from __future__ import annotations

import dataclasses
from typing import Any

from gymnasium.envs.registration import EnvSpec

from mec_env.checks import InputError
from mec_env.envs.base import BaseEnv
from mec_env.envs.batch import Batch
from mec_env.envs.play import record_play
from mec_env.envs.settings import PLAY_OPTIONS, as_json, read_settings
from mec_env.scenario import ScenarioLike, as_scenario


class EdgeCacheEnv(BaseEnv):
    """Cooperative service caching: N edge nodes take turns to choose among S services.

    Action:
        The acting node's whole new set. `Discrete(2**S)` with bit s for service s, up to 12
        services; otherwise `MultiBinary(S)`. `action_masks()` gives the legal ones. A set that
        does not fit is trimmed: its services are taken by falling arrivals at the node (the lower
        index on a tie), skipping any that does not fit. An action outside the space raises.
        In the ranked view, one of a short menu of sets, all legal; see `action_sets()`.

    Observation:
        float32, shape (S * F,): for each service a row of the F `feature_names`, within +-10.
        With `observation="full"`, a Dict of the whole state. With "ranked", the `feature_names`
        of the eight most urgent services and the node, whatever N and S. With "graph", a Dict of
        (N, S, F) "features" and (2, 2 * max_links) "links".

    Start:
        Empty caches, on a new instance unless a scenario is given.

    Reward:
        Minus the P1 objective after the step, less the step's loading cost where demand moves.
        With `reward="improvement"`, log(before / after).
        Online, minus the step's loading cost, and at a round's end the slot's objective too.

    End:
        Terminates after `horizon` steps, by default 2 * N. On a trace, demand moves to the next
        slot after each round of N steps, and the episode ends with the last slot. Online,
        a slot's demand is revealed by its round's last step; until then all is of the slot before.

    Info:
        `objective`; `response_time` (seconds, summed over services); `outsourced` (tasks/s);
        `feasible`; `trimmed`. On a trace also `loading_cost` (this step's) and `total_cost` (the
        objective at the end of each slot so far, the current one included, plus all loading).

    Arguments:
        scenario: a Scenario, dict or path, played in every episode.
        generator: a function from a NumPy Generator to a Scenario, called at each reset.
        action: "auto", "discrete", "multibinary" or "ranked".
        observation: "flat", "full", "ranked" or "graph".
        max_links: the links that a graph observation has room for.
        mask: also give the legal actions as "action_mask", in "info" or in the "observation".
        reward: "objective" or "improvement".
        order: "fixed", or "random" for a new order of nodes in each round.
        horizon: steps in an episode without a trace.
        slots: slots in an episode; of a longer trace, a random window is played.
        history: online, the past slots in the observation, beside the time of day; 24 by default.
        render_mode: "rgb_array", "human" or "ansi".
        **options: any field of `ScenarioGenerator`. Beside a scenario, only `cpu_sharing`,
            `outsourcing`, `routing`, `epsilon`, `loading_price` and `online`; they replace its own.
    """

    _spec: EnvSpec | None = None

    def __init__(self, render_mode: str | None = None, **options: Any) -> None:
        super().__init__(Batch(read_settings(render_mode=render_mode, **options), 1), 0)

    def load(self, scenario: ScenarioLike, horizon: int | None = None) -> None:
        """Drop the episode and all options on instances, and play a scenario exactly as it is.

        Unlike `configure`, it takes any size of scenario that leaves the spaces as they are.
        """
        rules = {key: value for key, value in self.options.items() if key in PLAY_OPTIONS}
        rules.update(scenario=as_scenario(scenario), horizon=horizon)
        if self.batch.settings.example.online and not rules["scenario"].online:
            raise InputError(
                "the environment is online and the scenario is not; give its replace(online=True)"
            )
        if rules["scenario"].online:
            rules["history"] = self.history_slots
        old, batch = self.batch, Batch(read_settings(**rules), 1)
        if batch.observation_space != old.observation_space:
            sizes = [f"{one.models[0].num_nodes} x {one.shape[0]}" for one in (batch, old)]
            raise InputError(
                f"the scenario's nodes and services are {sizes[0]}, and the environment's spaces "
                f"are made for {sizes[1]}; only the ranked view serves any size"
            )
        batch.observation_space, batch.action_space = old.observation_space, old.action_space
        record_play(batch.settings.play, batch.observation_space, batch.action_space)
        self.batch, self._handles = batch, None

    @property
    def spec(self) -> EnvSpec | None:
        """How it was made, in plain JSON values, so that a data set can store it."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and dataclasses.replace(spec, kwargs=as_json(spec.kwargs))
