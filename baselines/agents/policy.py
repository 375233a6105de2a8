"""The shared network as a policy for MaskablePPO, PPO and A2C."""

from __future__ import annotations

import abc
from typing import Any

from gymnasium import spaces
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor

from baselines.agents.distributions import BuiltSets, ListedSets, Sets
from baselines.agents.network import ServiceNetwork, column, rows_of
from baselines.episodes import history_in
from mec_env import FEATURES, InputError, history_names
from mec_env.checks import integer


def decide(
    network: ServiceNetwork, observations: Tensor, discrete: bool, masks: Any = None
) -> tuple[Sets, Tensor]:
    """The network's distribution of actions, and its values. Masks are optional."""
    rows = rows_of(observations, network.history)
    scores, values, _ = network(rows)
    kind = ListedSets if discrete else BuiltSets
    return kind(scores, column(rows, "size_over_storage"), masks), values


class SetPolicy(MaskableActorCriticPolicy):
    """SB3's interface for a network that scores services, with `_shape` as its arguments."""

    _shape: dict[str, Any]

    @abc.abstractmethod
    def _new_network(self) -> Any: ...

    @abc.abstractmethod
    def _decide(self, obs: Any, masks: Any) -> tuple[Sets, Tensor]: ...

    def _build(self, lr_schedule: Schedule) -> None:
        self.network = self._new_network()
        options = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | self._shape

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

    def get_distribution(self, obs: Any, action_masks: Any = None) -> Sets:
        """The distribution of actions."""
        return self._decide(obs, action_masks)[0]

    def predict_values(self, obs: Any) -> Tensor:
        """The values of states."""
        return self._decide(obs, None)[1]


class ServicePolicy(SetPolicy):
    """A policy that is indifferent to the order of services: `MaskablePPO(ServicePolicy, env)`.

    It serves PPO and A2C too, since it finds the sets that fit without masks. Its weights do not
    depend on the numbers of nodes and services. It reads the flat observation by feature, so
    observations must not be normalised. `policy_kwargs` takes `width`, `depth`, and `once`,
    with which a node keeps the first set that it takes.
    In the online task it forecasts from the history.
    """

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        lr_schedule: Schedule,
        width: int = 48,
        depth: int = 3,
        once: bool = False,
        use_sde: bool = False,  # PPO and A2C pass it, and refuse True for these actions
        **kwargs: Any,
    ) -> None:
        shape, history = observation_space.shape, history_in(observation_space, action_space)
        if not shape or len(shape) != 1 or shape[0] % len(FEATURES + history_names(history)):
            raise InputError(
                'ServicePolicy reads observation="flat" with no mask in it; use SB3\'s policies'
            )
        self._shape = {
            "width": integer("width", width, 1),
            "depth": integer("depth", depth),
        }
        self._shape["once"] = bool(once)
        self._history = history
        super().__init__(observation_space, action_space, lr_schedule, **kwargs)

    def _new_network(self) -> ServiceNetwork:
        return ServiceNetwork(**self._shape, history=self._history)

    def _decide(self, obs: Any, masks: Any) -> tuple[Sets, Tensor]:
        return decide(self.network, obs, isinstance(self.action_space, spaces.Discrete), masks)
