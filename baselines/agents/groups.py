"""Several rollouts of one instance as each other's baseline.

Good sets differ by a fraction of a percent, which is less than a critic's error, so a policy that
is trained against a critic learns the critic's mistakes. The other rollouts of the same instance
are a baseline without bias.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from sb3_contrib.common.maskable.buffers import MaskableDictRolloutBuffer, MaskableRolloutBuffer
from stable_baselines3.common.buffers import RolloutBuffer

_LEAST_SPREAD = 0.003  # keeps rounding noise from counting when all rollouts end alike


class _Grouped(RolloutBuffer):
    """For rollouts of whole episodes, where each run of `group` environments shares an instance.

    All steps of a `stage` (the episode, or on a trace the slot) get one advantage: the return from
    the stage's start, standardised within the group so that no instance drowns the others.
    """

    def __init__(self, *args: Any, group: int, stage: int, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.group, self.stage = group, stage

    def compute_returns_and_advantage(self, last_values: Any, dones: Any) -> None:
        """Stages are discounted by gamma; the critic plays no part."""
        returns = self.rewards.reshape(-1, self.stage, self.n_envs).sum(axis=1)
        for stage in reversed(range(len(returns) - 1)):
            goes_on = 1.0 - self.episode_starts[(stage + 1) * self.stage]
            returns[stage] += self.gamma * goes_on * returns[stage + 1]
        grouped = returns.reshape(len(returns), -1, self.group)
        spread = grouped.std(axis=2, keepdims=True) + _LEAST_SPREAD
        standard = (grouped - grouped.mean(axis=2, keepdims=True)) / spread
        self.advantages = np.repeat(standard.reshape(returns.shape), self.stage, axis=0)
        self.returns = np.repeat(returns, self.stage, axis=0)


class GroupedBuffer(_Grouped, MaskableRolloutBuffer):
    """Groups of flat observations."""


class GroupedDictBuffer(_Grouped, MaskableDictRolloutBuffer):
    """Groups of observations that are Dicts."""
