"""`Pipeline`: a model together with the wrappers that it was trained behind."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from mec_env import Scenario
from mec_env.checks import Flags


@dataclasses.dataclass(frozen=True)
class Pipeline:
    """A model with your own wrappers around the environment; `solve` and `compare` take it.

    Only the placements are taken from the episode, so no wrapper can change their score.

    Args:
        model: An object with SB3's `predict`, or a function `(observation, mask) -> action`.
        make_env: From a scenario to a new wrapped environment that plays it: a Gymnasium Env, an
            SB3 VecEnv or a PettingZoo parallel environment. Running statistics must be the trained
            ones, and are frozen while it plays.
    """

    model: Any
    make_env: Callable[[Scenario], Any]

    def play(self, scenario: Scenario, seed: int | None) -> tuple[Flags, int]:
        """Play one episode.

        Args:
            scenario: The instance.
            seed: For the environment.

        Returns:
            The (slots, N, S) placements, and the number of decisions.
        """
        from baselines.running import solve

        solution = solve(self, scenario, seed)
        return solution.caches, solution.evaluations
