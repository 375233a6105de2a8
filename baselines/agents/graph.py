"""A recurrent message-passing network over the nodes and services, in plain torch.

It is a graph neural network (Gilmer et al., 2017) whose layers are applied again and again with
the same weights, as in recurrent relational networks (Palm et al., 2018). A *cell* is one service
at one node. Each has a hidden vector and a *belief*: the predicted probability that it ends up
cached. A layer estimates from the beliefs what each source of tasks would be offered (copies,
capacity, demand that no node covers), sends that to the nodes that could serve it, and updates the
vectors. Time and memory grow with the cells and the links.

`baselines.agents.generalist` decodes whole placements with it, and `GraphPolicy` single actions.
"""

from __future__ import annotations

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from baselines.agents.network import SET_SIZES
from mec_env import GRAPH_FEATURES

FIRST_PASSES = 3  # of the layers, before the first decision
_MAX_BELIEF = 0.999  # a decided cell counts as this, which keeps log(1 - belief) finite
_MESSAGE = 8  # numbers in each of the three kinds of message
_QUEUE_FEATURES = 14
# What an episode adds to a problem. A network that plans whole placements never learns from these.
EPISODE = ("cached", "acting", "waiting", "time_left", "edge_share", "log_cost")
_PROBLEM = [index for index, name in enumerate(GRAPH_FEATURES) if name not in EPISODE]
_EPISODE = [GRAPH_FEATURES.index(name) for name in EPISODE]


class Graphs(NamedTuple):
    """B graphs of one size. Row r of B * N has the neighbours `members[starts[r]:]`, and itself."""

    features: Tensor  # (B, N, S, F)
    members: Tensor
    starts: Tensor  # (B * N,)

    @classmethod
    def of(cls, features: Tensor, links: Tensor) -> Graphs:
        """From a batch of graph observations."""
        rows, device = features.shape[0] * features.shape[1], features.device
        firsts = torch.arange(0, rows, features.shape[1], device=device)[:, None, None]
        pairs = (links.long() + firsts).transpose(0, 1)[:, links[:, 0] >= 0]
        owners, members = torch.cat([pairs, torch.arange(rows, device=device).expand(2, -1)], 1)
        sizes = torch.bincount(owners, minlength=rows)
        return cls(features.float(), members[owners.argsort(stable=True)], sizes.cumsum(0) - sizes)

    def column(self, name: str) -> Tensor:
        """(B, N, S): one feature."""
        return self.features[..., GRAPH_FEATURES.index(name)]

    def aggregate(self, values: Tensor) -> Tensor:
        """The sum of (B, N, ...) values over each node and its neighbours."""
        if values.requires_grad:
            return cast(Tensor, _Aggregate.apply(values, self))  # type: ignore[no-untyped-call]
        rows = values.reshape(self.starts.shape[0], -1)
        return torch.embedding_bag(rows, self.members, self.starts)[0].view(values.shape)


class _Aggregate(torch.autograd.Function):
    """Links run both ways, so the gradient is the same sum. Torch's own would sort the links."""

    @staticmethod
    def forward(context: Any, values: Tensor, graphs: Graphs) -> Tensor:
        context.graphs = graphs
        return graphs.aggregate(values.detach())

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return context.graphs.aggregate(gradients[0]), None


class Encoding(NamedTuple):
    """What stays the same from pass to pass: (B, N, S) values in the observation's units."""

    graphs: Graphs
    demand: Tensor
    nearby: Tensor
    rate: Tensor  # with the node's whole CPU
    log_time: Tensor  # of a task at that rate
    cloud_time: Tensor
    cloud_room: Tensor
    weight: Tensor
    size: Tensor
    per_degree: Tensor
    inputs: tuple[Tensor, ...]  # (B, N, S, width) for each layer


class HiddenState(NamedTuple):
    """What one pass of the layers hands to the next."""

    hidden: Tensor  # (B, N, S, width)
    logits: Tensor  # (B, N, S) of the beliefs


class _Layer(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.send = nn.Linear(width, 2 * _MESSAGE)
        self.relay = nn.Linear(2 * _MESSAGE + 3, _MESSAGE)
        self.mix = nn.Linear(width + 3 * _MESSAGE + _QUEUE_FEATURES, width, bias=False)
        self.context = nn.Linear(2 * width, width, bias=False)
        self.out = nn.Linear(width, width)
        self.norm = nn.LayerNorm(width)

    def forward(
        self, fixed: Encoding, given: Tensor, hidden: Tensor, belief: Tensor, undecided: Tensor
    ) -> Tensor:
        """`undecided` is 1 at the nodes that are yet to decide."""
        with torch.no_grad():  # formulas, which have nothing to learn
            sources, queues = _queue_features(fixed, belief, undecided)
        sent = self.send(hidden).unflatten(-1, (2, _MESSAGE))  # by the holders, and by all
        sent = sent * torch.stack([belief, fixed.per_degree], -1)[..., None]
        received = (fixed.graphs.aggregate(sent) * sources.scale[..., None]).flatten(-2)
        replies = torch.relu(self.relay(torch.cat([received, sources.facts], -1)))
        requested = fixed.graphs.aggregate(replies * fixed.demand[..., None]) / (
            fixed.nearby[..., None] + 0.5
        )
        node = torch.cat([hidden.mean(2), (hidden * queues[..., :1]).sum(2)], -1)
        mixed = self.mix(torch.cat([hidden, received, requested, queues], -1))
        mixed = mixed + given + self.context(node)[:, :, None]
        revised: Tensor = self.norm(hidden + self.out(torch.relu(mixed)))
        return revised


class _Sources(NamedTuple):
    scale: Tensor  # (B, N, S, 2) turns the holders' summed messages into their mean
    facts: Tensor  # (B, N, S, 3)


def _queue_features(fixed: Encoding, belief: Tensor, undecided: Tensor) -> tuple[_Sources, Tensor]:
    """Mean-field estimates of each source's supply, and of each queue's load and delay."""
    claim, absent = belief * fixed.weight, 1.0 - _MAX_BELIEF * belief
    share = fixed.weight / (fixed.weight - claim + claim.sum(2, keepdim=True) + 1e-9)
    rate = fixed.rate * share  # if it is cached
    offered = belief * rate
    sums = fixed.graphs.aggregate(
        torch.stack([absent.log(), offered, belief, belief * undecided], -1)
    )
    log_uncovered, supply, copies, pending = sums.unbind(-1)
    uncovered, supply = log_uncovered.exp(), supply + 1e-9
    stranded = fixed.demand * uncovered
    pushed = (fixed.demand - stranded) / supply
    missed, use = fixed.graphs.aggregate(torch.stack([stranded, pushed], -1)).unbind(-1)
    alone = missed / absent  # the demand that only this node could cover
    # The load over the rate of the queues nearby: with this one, without it, and of `alone` on it.
    load, others = use * supply, supply - offered
    utilisations = torch.stack(
        [load / (others + rate), load / (others + 0.05 * rate + 1e-9), alone / (rate + 1e-9)], -1
    ).clamp(0.0, 4.0)
    spare = nn.functional.softplus(1.0 - utilisations, beta=10.0) + 0.02
    waits = ((fixed.log_time - (share + 1e-3).log())[..., None] - spare.log()).clamp(-2.0, 8.0) / 2
    plain = [
        belief * share,
        belief,
        (alone * fixed.cloud_time / 4).log1p() / 2,
        (belief * fixed.size).sum(2, keepdim=True).clamp(max=2.0).expand_as(belief),
        (stranded.mean(1, keepdim=True) / fixed.cloud_room).clamp(max=2.0).expand_as(belief),
        undecided.expand_as(belief),
        pending.log1p(),
        share,
    ]
    facts = torch.stack(
        [uncovered, copies.log1p(), (supply / (fixed.nearby + 0.1)).clamp(max=20).log1p()], -1
    )
    scale = torch.stack([1.0 / (copies + 0.5), torch.ones_like(copies)], -1)
    queues = torch.cat([torch.stack(plain, -1), utilisations.log1p() * 2, waits], -1)
    return _Sources(scale, facts), queues


class GraphNetwork(nn.Module):
    """From a graph and the sets of some nodes, each service's score for each size of set."""

    def __init__(self, width: int = 48, depth: int = 2) -> None:
        super().__init__()
        self.shape: dict[str, Any] = {"width": width, "depth": depth}
        self.embed = nn.Linear(len(_PROBLEM) + 2, width)
        self.episode = nn.Linear(len(EPISODE), width, bias=False)
        self.inputs = nn.Linear(width, depth * width)
        self.layers = nn.ModuleList(_Layer(width) for _ in range(depth))
        self.believe = nn.Linear(width, 1)
        self.score = nn.Linear(width, SET_SIZES)
        self.value = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 1))
        nn.init.zeros_(self.episode.weight)

    def encode(self, graphs: Graphs, in_episode: bool = False) -> Encoding:
        """Embed the features, once for all passes. `in_episode` adds those of `EPISODE`."""
        column, features = graphs.column, graphs.features
        kept = column("cached") * column("loading_cost")
        own = torch.cat([features[..., _PROBLEM], torch.stack([kept, kept.sign()], -1)], -1)
        embedded = self.embed(own.clamp(-4.0, 4.0))
        if in_episode:
            embedded = embedded + self.episode(features[..., _EPISODE])
        return Encoding(
            graphs,
            demand=column("demand").expm1(),
            nearby=column("nearby_demand").expm1(),
            rate=(-2 * column("load")).clamp(max=9.0).exp(),
            log_time=2 * column("task_time"),
            cloud_time=(2 * column("cloud_time")).exp(),
            cloud_room=(2 * column("cloud_room")).exp(),
            weight=(2 * column("cpu_weight")).exp(),
            size=column("size_over_storage").contiguous(),
            per_degree=(-2 * column("degree")).exp(),
            inputs=self.inputs(torch.relu(embedded)).chunk(len(self.layers), -1),
        )

    def propagate(
        self,
        fixed: Encoding,
        state: HiddenState | None,
        sets: Tensor,
        undecided: Tensor,
        passes: int = 1,
    ) -> HiddenState:
        """Apply the layers `passes` times. Nodes where (B, N, 1) `undecided` is 0 have `sets`."""
        if state is None:
            state = HiddenState(torch.zeros_like(fixed.inputs[0]), torch.full_like(sets, -1.5))
        known, may = sets * (1.0 - undecided), undecided * (fixed.size <= 1.0 + 1e-6)
        for layer, given in passes * list(zip(self.layers, fixed.inputs, strict=True)):
            belief = known + may * state.logits.sigmoid()
            hidden = layer(fixed, given, state.hidden, belief, undecided)
            state = HiddenState(hidden, 2.0 * self.believe(hidden)[..., 0] - 1.0)
        return state

    def scores(self, hidden: Tensor, logits: Tensor) -> Tensor:
        """(..., S, SET_SIZES) scores of some cells of a state: one for each size of set."""
        scores: Tensor = 2.0 * self.score(hidden) + logits[..., None]
        return scores
