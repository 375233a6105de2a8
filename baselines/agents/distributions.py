"""Distributions over the sets that fit, where a set's logit is the sum of its members' scores."""

from __future__ import annotations

import abc
import functools
from typing import Any, NoReturn, Self

import numpy as np
import torch
from numpy.typing import NDArray
from sb3_contrib.common.maskable.distributions import MaskableDistribution, MaybeMasks
from torch import Tensor, nn
from torch.distributions import Categorical

from baselines.agents.network import SET_SIZES
from mec_env.formulas import subsets

_NEVER = -1e9  # the logit of what is impossible; finite, to keep gradients free of NaN
_ROOM = 1.0 + 1e-6  # sizes come as float32 shares of the node's storage


def _pick(logits: Tensor, deterministic: bool, generator: torch.Generator | None) -> Tensor:
    if deterministic:
        return logits.argmax(-1)
    cumulative = torch.softmax(logits, -1).cumsum(-1)
    draw = 1.0 - torch.rand(logits.shape[0], 1, generator=generator).to(logits.device)
    return (cumulative < draw * cumulative[:, -1:]).sum(-1)


@functools.cache
def _membership(services: int) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """(S, 2**S): who is in each set; and (S * SET_SIZES, 2**S): which of their scores count.

    Arrays, since a tensor would carry the trace or mode of whoever asked first.
    """
    sets = subsets(services).astype(np.float32)
    size = np.eye(SET_SIZES, dtype=np.float32)[(sets.sum(1).astype(int) - 1).clip(0, SET_SIZES - 1)]
    return sets.T, (sets[:, :, None] * size[:, None, :]).reshape(len(sets), -1).T


class Sets(MaskableDistribution):
    """SB3's interface. The parameters are (B, S, SET_SIZES) scores and (B, S) shares of storage."""

    def __init__(self, scores: Tensor, sizes: Tensor, masks: MaybeMasks = None) -> None:
        self.proba_distribution(scores, sizes, masks)

    def proba_distribution_net(self, latent_dim: int) -> nn.Module:
        """A layer from a service's vector to its scores."""
        return nn.Linear(latent_dim, SET_SIZES)

    def proba_distribution(self, scores: Tensor, sizes: Tensor, masks: MaybeMasks = None) -> Self:
        """Take new parameters."""
        self._parameters = scores, sizes
        self.apply_masking(masks)
        return self

    def apply_masking(self, masks: MaybeMasks) -> None:
        """Replace the masks, which are as the environment's. None allows the sets that fit."""
        scores, sizes = self._parameters
        if masks is not None:
            masks = torch.as_tensor(masks, device=scores.device).bool().reshape(scores.shape[0], -1)
        self._prepare(scores, sizes, masks)

    @abc.abstractmethod
    def _prepare(self, scores: Tensor, sizes: Tensor, masks: Tensor | None) -> None: ...

    @abc.abstractmethod
    def get_actions(
        self, deterministic: bool = False, generator: torch.Generator | None = None
    ) -> Tensor:
        """A set for each row."""

    def sample(self) -> Tensor:
        """A drawn set for each row."""
        return self.get_actions()

    def mode(self) -> Tensor:
        """The set that deterministic play takes in each row."""
        return self.get_actions(deterministic=True)

    def actions_from_params(
        self, scores: Tensor, sizes: Tensor, deterministic: bool = False
    ) -> Tensor:
        """Take new parameters, and give a set for each row."""
        return self.proba_distribution(scores, sizes).get_actions(deterministic)

    def log_prob_from_params(self, scores: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        """Take new parameters, and give drawn sets with their log-probabilities."""
        actions = self.actions_from_params(scores, sizes)
        return actions, self.log_prob(actions)


class ListedSets(Sets):
    """For Discrete actions: a softmax over all sets that fit."""

    def _prepare(self, scores: Tensor, sizes: Tensor, masks: Tensor | None) -> None:
        members, counted = (
            torch.from_numpy(part).to(scores.device) for part in _membership(int(scores.shape[1]))
        )
        legal = sizes @ members <= _ROOM if masks is None else masks
        self.logits = torch.log_softmax(torch.where(legal, scores.flatten(1) @ counted, _NEVER), -1)

    @property
    def distribution(self) -> Categorical:  # type: ignore[override]
        """Torch's distribution over the actions, with `probs` and `logits`."""
        return Categorical(logits=self.logits, validate_args=False)

    def get_actions(
        self, deterministic: bool = False, generator: torch.Generator | None = None
    ) -> Tensor:
        """A set for each row: the likeliest, or a draw."""
        return _pick(self.logits, deterministic, generator)

    def log_prob(self, actions: Tensor) -> Tensor:
        """The log-probability of each row's action."""
        return self.logits.gather(1, actions.long().reshape(-1, 1))[:, 0]

    def entropy(self) -> Tensor | None:
        """Each row's entropy."""
        return -(self.logits.clamp(min=-30.0).exp() * self.logits.clamp(min=-30.0)).sum(-1)


class BuiltSets(Sets):
    """For MultiBinary actions: choose a size up to SET_SIZES, then members from large to small.

    Each choice is weighted by the total weight of its completions, and is open only if the
    smallest services could still complete it. So every set fits, and wherever storage does not
    bind the distribution is that of `ListedSets`.
    """

    def _prepare(self, scores: Tensor, sizes: Tensor, masks: Tensor | None) -> None:
        self.most = min(SET_SIZES, int(scores.shape[1]))
        self.sizes, self.order = sizes.sort(dim=1, descending=True, stable=True)
        if masks is not None:
            scores = torch.where(masks[:, 1::2, None], scores, _NEVER)
        ordered = scores.gather(1, self.order[..., None].expand_as(scores))[..., : self.most]
        self.scores = torch.where(self.sizes[..., None] <= _ROOM, ordered, _NEVER)
        # least[:, r]: the size of the r smallest services
        self.least = torch.nn.functional.pad(self.sizes.flip(1).cumsum(1), (1, 0))

    @property
    def distribution(self) -> NoReturn:  # type: ignore[override]
        """There is none, since the members of a set are not independent."""
        raise AttributeError(
            "MultiBinary sets are too many for a table of probabilities; use log_prob or sample"
        )

    def _weights(self, best: bool) -> tuple[Tensor, Tensor]:
        """Logits of the sizes, and (B, r, S, size) of taking a service with r more to follow."""
        taking, totals = [self.scores], [torch.zeros_like(self.scores[:, 0, 0])]
        for index in range(self.most):
            backwards = taking[-1].flip(1)
            onward = (backwards.cummax(1).values if best else backwards.logcumsumexp(1)).flip(1)
            totals.append(onward[:, 0, index])
            after = torch.nn.functional.pad(onward[:, 1:], (0, 0, 0, 1), value=_NEVER)
            taking.append((self.scores + after).clamp(min=_NEVER))
        fits = self.least[:, : self.most + 1] <= _ROOM
        return torch.where(fits, torch.stack(totals, 1), _NEVER), torch.stack(taking[:-1], 1)

    def _build(
        self, given: Tensor | None, best: bool, generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """Build sets, or follow `given` ones. Returns them by size, with log-probabilities."""
        size_logits, taking = self._weights(best)
        rows, places = (torch.arange(n, device=taking.device) for n in self.sizes.shape)
        count = _pick(size_logits, best, generator) if given is None else given.sum(1)
        log_prob = torch.log_softmax(size_logits, 1)[rows, count]
        chosen = torch.zeros_like(self.sizes, dtype=torch.bool)
        last, room = torch.full_like(count, -1), torch.full_like(log_prob, _ROOM)
        # An export must serve other observations too, whose sets may be larger.
        jit: Any = torch.jit
        exporting = jit.is_tracing() or torch.compiler.is_compiling()
        for taken in range(self.most if exporting else int(count.max())):
            active, more = taken < count, (count - taken - 1).clamp(min=0)
            later = places > last[:, None]
            fits = self.sizes + self.least[rows, more, None] <= room[:, None] + 1e-6
            logits = torch.where(later & fits, taking[rows, more, :, count - 1], 2 * _NEVER)
            last = (
                _pick(logits, best, generator)
                if given is None
                else (given & later).byte().argmax(1)
            )
            log_prob = log_prob + torch.where(active, torch.log_softmax(logits, 1)[rows, last], 0.0)
            chosen = chosen | ((places == last[:, None]) & active[:, None])
            room = room - self.sizes[rows, last]
        return chosen, log_prob

    def get_actions(
        self, deterministic: bool = False, generator: torch.Generator | None = None
    ) -> Tensor:
        """A set for each row: the best that is found greedily, or a draw."""
        chosen = self._build(None, deterministic, generator)[0].long()
        return torch.zeros_like(chosen).scatter(1, self.order, chosen)

    def log_prob(self, actions: Tensor) -> Tensor:
        """The log-probability of each row's action."""
        return self._build(actions.gather(1, self.order) > 0.5, False)[1]

    def entropy(self) -> Tensor | None:
        """None: there is no closed form, so SB3 estimates it from log-probabilities."""
        return None
