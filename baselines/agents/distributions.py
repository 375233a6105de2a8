"""Distributions over the sets that fit, where a set's logit is the sum of its members' scores."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from baselines.agents.network import SET_SIZES
from mec_env.formulas import subsets

_NEVER = -1e9  # the logit of what is impossible; finite, to keep gradients free of NaN
_ROOM = 1.0 + 1e-6  # sizes come as float32 shares of the node's storage


def _pick(logits: Tensor, deterministic: bool, generator: torch.Generator | None) -> Tensor:
    if deterministic:
        return logits.argmax(-1)
    cumulative = torch.softmax(logits, -1).cumsum(-1)
    draw = 1.0 - torch.rand(len(logits), 1, generator=generator).to(logits.device)
    return (cumulative < draw * cumulative[:, -1:]).sum(-1)


@functools.cache
@torch.inference_mode(False)  # whoever asks first, training must be able to use the result
def _membership(services: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """(S, 2**S): who is in each set; and (S * SET_SIZES, 2**S): which of their scores count."""
    sets = torch.from_numpy(subsets(services)).float()
    size = torch.nn.functional.one_hot((sets.sum(1).long() - 1).clamp(0, SET_SIZES - 1), SET_SIZES)
    return sets.T.to(device), (sets[:, :, None] * size[:, None, :]).flatten(1).T.to(device)


class ListedSets:
    """For Discrete actions: a softmax over all sets that fit."""

    def __init__(self, scores: Tensor, sizes: Tensor, masks: Tensor | None) -> None:
        members, counted = _membership(scores.shape[1], scores.device)
        legal = sizes @ members <= _ROOM if masks is None else masks
        self.logits = torch.log_softmax(torch.where(legal, scores.flatten(1) @ counted, _NEVER), -1)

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


class BuiltSets:
    """For MultiBinary actions: choose a size up to SET_SIZES, then members from large to small.

    Each choice is weighted by the total weight of its completions, and is open only if the
    smallest services could still complete it. So every set fits, and wherever storage does not
    bind the distribution is that of `ListedSets`.
    """

    def __init__(self, scores: Tensor, sizes: Tensor, masks: Tensor | None) -> None:
        self.most = min(SET_SIZES, scores.shape[1])
        self.sizes, self.order = sizes.sort(dim=1, descending=True, stable=True)
        if masks is not None:
            scores = torch.where(masks[:, 1::2, None], scores, _NEVER)
        ordered = scores.gather(1, self.order[..., None].expand_as(scores))[..., : self.most]
        self.scores = torch.where(self.sizes[..., None] <= _ROOM, ordered, _NEVER)
        # least[:, r]: the size of the r smallest services
        self.least = torch.nn.functional.pad(self.sizes.flip(1).cumsum(1), (1, 0))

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
        for taken in range(int(count.max())):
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
            chosen[rows, last] |= active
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
