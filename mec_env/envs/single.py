"""The Gymnasium environment."""

from __future__ import annotations

from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded

from mec_env.checks import integer
from mec_env.envs import spaces
from mec_env.envs.batch import Batch, advance
from mec_env.envs.row import Row
from mec_env.envs.settings import RENDER_MODES, read_settings


class EdgeCacheEnv(Row, gymnasium.Env[Any, Any]):
    """Cooperative service caching: N edge nodes take turns to choose among S services.

    Action:
        The acting node's whole new set. `Discrete(2**S)` with bit s for service s, up to 12
        services; otherwise `MultiBinary(S)`. `action_masks()` gives the legal ones. A set that
        does not fit is trimmed: its services are taken by falling arrivals at the node (the lower
        index on a tie), skipping any that does not fit. An action outside the space raises.

    Observation:
        float32, shape (S * F,): for each service a row of the F `feature_names`, within +-10.
        With `observation="full"`, a Dict of the whole state.

    Start:
        Empty caches, on a new instance unless a scenario is given.

    Reward:
        Minus the P1 objective after the step, less the step's loading cost where demand moves.
        With `reward="improvement"`, log(before / after).

    End:
        Terminates after `horizon` steps, by default 2 * N. On a trace, demand moves to the next
        slot after each round of N steps, and the episode ends with the last slot.

    Info:
        `objective`; `response_time` (seconds, summed over services); `outsourced` (tasks/s);
        `feasible`; `trimmed`. On a trace also `loading_cost` (this step's) and `total_cost` (the
        objective at the end of each slot so far, the current one included, plus all loading).

    Arguments:
        scenario: a Scenario, dict or path, played in every episode.
        generator: a function from a NumPy Generator to a Scenario, called at each reset.
        action: "auto", "discrete" or "multibinary".
        observation: "flat" or "full".
        reward: "objective" or "improvement".
        order: "fixed", or "random" for a new order of nodes in each round.
        horizon: steps in an episode without a trace.
        slots: slots in an episode; of a longer trace, a random window is played.
        render_mode: "rgb_array", "human" or "ansi".
        Any field of `ScenarioGenerator`. Beside a scenario, only `cpu_sharing`, `outsourcing`,
        `routing`, `epsilon` and `loading_price`, which replace its own.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 2}  # noqa: RUF012

    def __init__(self, render_mode: str | None = None, **options: Any) -> None:
        settings = read_settings(render_mode=render_mode, **options)
        super().__init__(Batch(settings, 1), 0)
        self.action_space = spaces.action_space(settings)
        self.observation_space = spaces.observation_space(settings)
        self._actions = 2**settings.example.num_services if settings.discrete else 0
        self._running = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Begin an episode; `options={"scenario": ...}` gives the instance for this one."""
        batch = self.batch
        given = batch.read_options(options)
        if seed is not None:
            gymnasium.Env.reset(self, seed=integer("seed", seed))
        if batch.rngs[0] is not self.np_random:
            batch.seed(0, self.np_random)
        observations = np.empty(batch.observation_shape, np.float32)
        batch.restart(observations, 0, given)
        batch.started = self._running = True
        return self._present(observations), batch.info(batch.episodes.reports[0].tolist())

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Give the acting node a new set."""
        batch = self.batch
        episodes = batch.episodes
        if not self._running:
            raise ResetNeeded("no episode is running; call reset() first")
        if not self._actions:
            episodes.chosen[:] = batch.sets_from(action)
        elif type(action) in (int, np.int64) and 0 <= action < self._actions:
            episodes.codes[0] = action
        else:
            episodes.codes[0] = spaces.checked_codes(action, (), self._actions)
        observations = np.empty(batch.observation_shape, np.float32)
        advance(batch.worlds, episodes, observations, 0, 1)
        report = episodes.reports.tolist()[0]
        self._running = report[-1] == 0
        return self._present(observations), report[0], not self._running, False, batch.info(report)

    def _present(self, observations: Any) -> Any:
        if self.render_mode == "human":
            self.render()
        if self.batch.settings.full_observation:
            return {key: rows[0] for key, rows in self.batch.present(observations).items()}
        return observations.ravel()
