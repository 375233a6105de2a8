"""Several rollouts of one instance as each other's baseline.

How an episode ends depends mostly on the instance, much of which an observation does not show, so
a critic cannot take it out of the advantage. The other rollouts of the same instance can.
"""

from __future__ import annotations

from typing import Any

from sb3_contrib.common.maskable.buffers import MaskableRolloutBuffer


class GroupedBuffer(MaskableRolloutBuffer):
    """Centres advantages within each run of `group` environments, which must share instances."""

    def __init__(self, *args: Any, group: int, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.group = group

    def compute_returns_and_advantage(self, last_values: Any, dones: Any) -> None:
        """GAE, less the group's mean at the same step."""
        super().compute_returns_and_advantage(last_values, dones)
        grouped = self.advantages.reshape(self.buffer_size, -1, self.group)
        grouped -= grouped.mean(axis=2, keepdims=True)
