"""The shared network as a policy for MaskablePPO."""

from __future__ import annotations

from typing import Any

import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor

from baselines.agents.distributions import BuiltSets, ListedSets
from baselines.agents.network import ServiceNetwork, column, rows_of
from mec_env import FEATURES, InputError


def decide(
    network: ServiceNetwork, observations: Tensor, discrete: bool, masks: Any = None
) -> tuple[ListedSets | BuiltSets, Tensor]:
    """The network's distribution of actions, and its values. Masks are optional."""
    rows = rows_of(observations)
    scores, values, _ = network(rows)
    if masks is not None:
        masks = torch.as_tensor(masks, device=rows.device).bool().reshape(len(rows), -1)
    kind = ListedSets if discrete else BuiltSets
    return kind(scores, column(rows, "size_over_storage"), masks), values


class ServicePolicy(MaskableActorCriticPolicy):
    """A policy that is indifferent to the order of services: `MaskablePPO(ServicePolicy, env)`.

    Its weights do not depend on the numbers of nodes and services. It reads the flat observation
    by feature, so observations must not be normalised. `policy_kwargs` takes `width` and `depth`.
    """

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        lr_schedule: Schedule,
        width: int = 48,
        depth: int = 3,
        **kwargs: Any,
    ) -> None:
        shape = observation_space.shape
        if not shape or len(shape) != 1 or shape[0] % len(FEATURES):
            raise InputError(
                'ServicePolicy reads observation="flat"; for "full", use "MultiInputPolicy"'
            )
        self._shape = {"width": width, "depth": depth}
        super().__init__(observation_space, action_space, lr_schedule, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        self.network = ServiceNetwork(**self._shape)
        options = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | self._shape

    def _decide(self, obs: Any, masks: Any) -> tuple[ListedSets | BuiltSets, Tensor]:
        return decide(self.network, obs, isinstance(self.action_space, spaces.Discrete), masks)

    def forward(
        self, obs: Tensor, deterministic: bool = False, action_masks: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Actions, values and the actions' log-probabilities."""
        distribution, values = self._decide(obs, action_masks)
        actions = distribution.get_actions(deterministic)
        return actions, values, distribution.log_prob(actions)

    def evaluate_actions(
        self, obs: Tensor, actions: Tensor, action_masks: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Values, the actions' log-probabilities, and entropies."""
        distribution, values = self._decide(obs, action_masks)
        return values, distribution.log_prob(actions), distribution.entropy()

    def get_distribution(self, obs: Any, action_masks: Any = None) -> Any:
        """The distribution of actions."""
        return self._decide(obs, action_masks)[0]

    def predict_values(self, obs: Any) -> Tensor:
        """The values of states."""
        values: Tensor = self.network(rows_of(obs))[1]
        return values
