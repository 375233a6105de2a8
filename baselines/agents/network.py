"""A network that treats every service alike, whatever their order and number.

Which service a node should take depends on what the nodes after it will take. So each layer lets
the services bid for the acting node and for the neighbours still to act; every node splits itself
among the bidders by a softmax; and each service learns what it would then have. This is attention
that is normalised over the services.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from baselines.agents.forecaster import Forecaster
from mec_env import FEATURES, history_names

AHEAD = sum(name.endswith("_cpu") for name in FEATURES)  # the neighbours that a row describes
SET_SIZES = 8  # a service has a score for sets of 1 to this many; larger sets use the last
_OWN = [index for index, name in enumerate(FEATURES) if not name.startswith("next_")]
_CLOCKS = [FEATURES.index(name) for name in ("time_left", "last_round")]
_SURE = 30.0  # a score that leaves no other choice
_TRAITS = 7
_OUTLOOK = 9


def rows_of(observations: Tensor, history: int = 0) -> Tensor:
    """(B, S, F) from flat observations."""
    width = len(FEATURES + history_names(history))
    return observations.float().reshape(observations.shape[0], -1, width)


def column(rows: Tensor, name: str) -> Tensor:
    """(B, S): one feature."""
    return rows[..., FEATURES.index(name)]


def _ratio(rows: Tensor, name: str) -> Tensor:
    """Undo the squeeze of a ratio r into r / (1 + r)."""
    share = column(rows, name).clamp(max=0.98)
    return share / (1.0 - share)


def _ahead(rows: Tensor, own: str, what: str) -> Tensor:
    """A feature of the acting node and of those after it, along a new last axis."""
    first = FEATURES.index(f"next_1_{what}")
    return torch.cat([column(rows, own)[..., None], rows[..., first : first + AHEAD]], -1)


class Market(NamedTuple):
    """The K nodes that are open to bids, the acting one first. Rates are shares of the demand."""

    traits: Tensor  # (B, S, _TRAITS, K) what a node would bring a service
    number: Tensor  # (B, 1, K) how many nodes each stands for: 0, 1, or more beyond the window
    settled: Tensor  # (B, S, 4) the first four traits, summed over the settled holders
    task_time: Tensor  # (B, S) one over the nearby demand, scaled


def _market(rows: Tensor) -> Market:
    cpu, delay = (_ahead(rows[:, :1], name, name) for name in ("cpu", "lan_delay"))
    local = 4.0 * _ahead(rows, "local_demand", "demand")
    task_time = torch.exp(-column(rows, "nearby_demand").clamp(-3.0, 5.0))
    rate = (cpu * (task_time / (0.6 * column(rows, "cycles") + 1e-6))[..., None]).clamp(max=20.0)
    one = torch.ones_like(rate)
    traits = [one, rate, rate * delay, local * delay, one * cpu, one * delay, one * cpu * delay]
    number = (cpu > 0).float()
    number[..., 1:] *= _ratio(rows[:, :1], "waiting").clamp(min=1.0)[..., None]
    held, lag = _ratio(rows, "settled_rate"), column(rows, "settled_delay")
    copies, served = 2.0 * _ratio(rows, "settled_copies"), 4.0 * column(rows, "settled_demand")
    settled = torch.stack([copies, held, held * lag, served * lag], -1)
    return Market(torch.stack(traits, 2), number, settled, task_time)


def _outlook(market: Market, shares: Tensor) -> Tensor:
    """(B, S, _OUTLOOK): what each service would have, with the nodes split by `shares`."""
    won = (market.traits[:, :, :4] * (shares * market.number)[:, :, None]).sum(-1)
    copies, rate, delay, local = (market.settled + won).unbind(-1)
    spare = nn.functional.softplus(rate - 1.0, beta=8.0) + 0.02
    wait = torch.log(market.task_time * (copies + 0.1) / spare)
    unsure = (shares * (1.0 - shares) * market.number).sum(-1)
    parts = [wait, spare.log(), copies.log1p(), rate.log1p(), delay / (rate + 0.1), local.log1p()]
    return torch.stack([*parts, won[..., 0].log1p(), unsure.log1p(), 2.0 * shares[..., 0]], -1)


class _Round(nn.Module):
    """The services take in their outlook and a summary of all, and then revise their bids."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.own = nn.Linear(width + _OUTLOOK, width)
        self.context = nn.Linear(width + _OUTLOOK, width, bias=False)
        self.out = nn.Linear(width, width)
        self.bid = nn.Linear(width, _TRAITS + 2)

    def forward(self, hidden: Tensor, bids: Tensor, market: Market) -> tuple[Tensor, Tensor]:
        shares = torch.softmax(bids, 1)
        known = torch.cat([self.norm(hidden), _outlook(market, shares)], -1)
        hidden = hidden + self.out(torch.relu(self.own(known) + self.context(known.mean(1, True))))
        weights = self.bid(hidden)[..., None]
        wanted = (weights[:, :, :_TRAITS] * market.traits).sum(2)
        # What a service already holds of a node counts too, which lets shares become whole.
        kept = shares * (weights[:, :, -1] + weights[:, :, -2] * market.traits[:, :, 1])
        return hidden, bids + wanted + kept


class Output(NamedTuple):
    """What the network makes of a batch of observations."""

    scores: Tensor  # (B, S, SET_SIZES)
    values: Tensor  # (B, 1)
    bids: Tensor  # (B, S, 1 + AHEAD) logits, over services, of what each node will take


def foresight_loss(bids: Tensor, sets: Tensor, weights: Tensor | float = 1.0) -> Tensor:
    """The cross-entropy of the bids against the (B, 1 + AHEAD, S) sets that the nodes take."""
    shares = weights * (sets / sets.sum(2, keepdim=True).clamp(min=1.0)).transpose(1, 2)
    return -(shares * bids.log_softmax(1)).sum() / shares.sum().clamp(min=1.0)


class ServiceNetwork(nn.Module):
    """From feature rows to each service's score for each size of set, and the state's value.

    With `once`, a node keeps the first set that it takes, and the episode's length is not seen. So
    a network that learnt on one round ends with the same placement in an episode of several.
    With `history`, it reads that many past slots, and decides for the demand that it forecasts.
    """

    def __init__(
        self, width: int = 48, depth: int = 3, once: bool = False, history: int = 0
    ) -> None:
        super().__init__()
        self.once, self.history = once, history
        self.shape: dict[str, Any] = {"width": width, "depth": depth}
        self.shape |= {"once": True} if once else {}
        self.shape |= {"history": history} if history else {}
        self.embed = nn.Linear(len(_OWN) + 4, width)
        self.rounds = nn.ModuleList(_Round(width) for _ in range(depth))
        self.last = nn.Linear(width + _OUTLOOK, width)
        self.score = nn.Linear(width, SET_SIZES)
        self.value = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 1))
        self.cost_weight = nn.Parameter(torch.ones(()))
        self.forecaster = Forecaster(history, width) if history else None
        with torch.no_grad():
            self.score.weight *= 0.1
            # Without this head start the many large sets would crowd out the few small ones.
            self.score.bias.copy_(torch.tensor([0.8] + [-0.1] * (SET_SIZES - 1)))

    def forward(self, rows: Tensor) -> Output:
        """Score the services of the acting node."""
        hints: Tensor | float = 0.0
        if self.forecaster is not None:
            rows, hints = self.forecaster(rows)
        if self.once:
            rows = rows.index_fill(-1, torch.tensor(_CLOCKS, device=rows.device), 0.5)
        market = _market(rows)
        held, solo = _ratio(rows, "holders_rate"), _ratio(rows, "solo_rate")
        spare = torch.stack([held, held + solo, held + solo / 2, solo], -1) - 1.0
        waits = torch.log(market.task_time[..., None] / spare.clamp(min=0.05)).clamp(-4.0, 4.0)
        hidden = self.embed(torch.cat([2.0 * rows[..., _OWN] - 1.0, waits], -1)) + hints
        bids = torch.zeros_like(market.traits[:, :, 0])
        for layer in self.rounds:
            hidden, bids = layer(hidden, bids, market)
        last = torch.relu(self.last(torch.cat([hidden, _outlook(market, bids.softmax(1))], -1)))
        scores = 4.0 * self.score(last) + bids[..., :1].log_softmax(1)
        if self.once:
            cached = column(rows, "cached")[..., None]
            scores = torch.where(cached.sum(1, True) > 0, _SURE * (2.0 * cached - 1.0), scores)
        # The "improvement" still to come is the log of the objective now, less that at the end.
        log_objective = torch.logsumexp(2.0 * column(rows, "log_cost"), 1, keepdim=True) - 1.4
        return Output(scores, self.value(last.mean(1)) + self.cost_weight * log_objective, bids)
