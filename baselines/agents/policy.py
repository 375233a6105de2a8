"""`ServicePolicy`, which lets Stable-Baselines3's algorithms train a `ServiceNetwork`."""

from __future__ import annotations

import abc
from typing import Any

from gymnasium import spaces
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor

from baselines.adapters.legacy import history_in
from baselines.agents.distributions import Sets, distribution_of
from baselines.agents.network import ServiceNetwork, rows_of
from mec_env import FEATURES, InputError, history_names
from mec_env.checks import integer


def decide(
    network: ServiceNetwork, observations: Tensor, discrete: bool, masks: Any = None
) -> tuple[Sets, Tensor]:
    """Run a network on a batch of flat observations.

    Args:
        network: The network.
        observations: Shape (B, S * F), for S services with F features each.
        discrete: Whether actions are Discrete, rather than MultiBinary.
        masks: The environment's action masks, one row for each observation. Default: None, to allow
            every set that fits.

    Returns:
        The distribution of actions, and the state values of shape (B, 1).
    """
    rows = rows_of(observations, network.history)
    scores, values, _ = network(rows)
    return distribution_of(scores, rows, discrete, masks), values


class SetPolicy(MaskableActorCriticPolicy):
    """The base of the actor-critic policies whose action is a set of services.

    A subclass stores its network's arguments in `_shape`, which is saved with the policy, builds
    the network in `_new_network`, and runs it in `_decide`.
    """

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
        """Choose actions, and estimate the values of their states.

        Args:
            obs: A batch of B observations.
            deterministic: Whether to take the mode instead of a sample. Default: False.
            action_masks: The environment's action masks, one row for each observation. Default:
                None, to allow every set that fits.

        Returns:
            The actions, of shape (B,) if Discrete and (B, S) if MultiBinary; the values, of shape
            (B, 1); and the actions' log-probabilities, of shape (B,).
        """
        distribution, values = self._decide(obs, action_masks)
        actions = distribution.get_actions(deterministic)
        return actions, values, distribution.log_prob(actions)

    def evaluate_actions(
        self, obs: Tensor, actions: Tensor, action_masks: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Evaluate given actions under the current policy.

        Args:
            obs: A batch of B observations.
            actions: Shape (B,) if Discrete, and (B, S) if MultiBinary.
            action_masks: The environment's action masks, one row for each observation. Default:
                None, to allow every set that fits.

        Returns:
            The values, of shape (B, 1); the actions' log-probabilities, of shape (B,); and the
            entropies, of shape (B,), or None for MultiBinary actions.
        """
        distribution, values = self._decide(obs, action_masks)
        return values, distribution.log_prob(actions), distribution.entropy()

    def get_distribution(self, obs: Any, action_masks: Any = None) -> Sets:
        """Compute the distribution of actions.

        Args:
            obs: A batch of B observations.
            action_masks: The environment's action masks, one row for each observation. Default:
                None, to allow every set that fits.

        Returns:
            An SB3 distribution. For Discrete actions, its `distribution.probs` holds every set's
            probability, in shape (B, 2**S).
        """
        return self._decide(obs, action_masks)[0]

    def predict_values(self, obs: Any) -> Tensor:
        """Estimate the values of states.

        Args:
            obs: A batch of B observations.

        Returns:
            The values, of shape (B, 1).
        """
        return self._decide(obs, None)[1]


class ServicePolicy(SetPolicy):
    """An SB3 policy for `observation="flat"` that applies the same weights to every service.

    Use it as `MaskablePPO(ServicePolicy, env)`. It works with PPO and A2C too, since it finds the
    sets that fit without masks. Reordering the services reorders its output, and its weights serve
    any numbers of nodes and services. It reads each feature by its position and scale, so do not
    normalise or stack observations. In the online task it forecasts demand from their history.

    SB3 passes the first three arguments. Give the others in `policy_kwargs`.

    Args:
        observation_space: The flat view's Box, with no action mask in it.
        action_space: The Discrete or MultiBinary space of sets of services.
        lr_schedule: The learning rate, as a function of the fraction of training that remains.
        width: The size of each service's hidden state, 1 or more. Default: 48.
        depth: The number of attention layers, 0 or more. Default: 3.
        once: Whether a node that caches anything keeps its set. This suits a policy that is
            trained on episodes of one round. Default: False.
        use_sde: Ignored. PPO and A2C pass it, and themselves refuse True for these actions.
        **kwargs: Passed to `MaskableActorCriticPolicy`. Its `optimizer_class` and
            `optimizer_kwargs` apply; those that shape a network, such as `net_arch`, do not.

    Raises:
        InputError: If the observations are not the flat view's, or `width` or `depth` is not
            allowed.
    """

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        lr_schedule: Schedule,
        width: int = 48,
        depth: int = 3,
        once: bool = False,
        use_sde: bool = False,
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
            "once": bool(once),
        }
        self._history = history
        super().__init__(observation_space, action_space, lr_schedule, **kwargs)

    def _new_network(self) -> ServiceNetwork:
        return ServiceNetwork(**self._shape, history=self._history)

    def _decide(self, obs: Any, masks: Any) -> tuple[Sets, Tensor]:
        return decide(self.network, obs, isinstance(self.action_space, spaces.Discrete), masks)
