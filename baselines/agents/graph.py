"""A graph network with a vector for each service at each node, in plain torch.

Each cell also holds a belief: the chance that it ends up cached. A layer works out what those
beliefs would give every source (copies, capacity, demand that nobody covers), sends that back to
the nodes that could serve it, and revises the vectors. The layers are applied over and over, so
they can go on thinking while nodes decide. Time and memory grow with the cells and the links.
"""

from __future__ import annotations

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from baselines.agents.network import SET_SIZES
from mec_env import GRAPH_FEATURES

FIRST_PASSES = 3  # of the layers, before the first decision
_SURE = 0.999  # the belief of a decided cell
_MESSAGE = 8  # numbers in each of the three kinds of message
_OUTLOOK = 14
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

    def spread(self, values: Tensor) -> Tensor:
        """The sum of (B, N, ...) values over each node and its neighbours."""
        if values.requires_grad:
            return cast(Tensor, _Spread.apply(values, self))  # type: ignore[no-untyped-call]
        rows = values.reshape(self.starts.shape[0], -1)
        return torch.embedding_bag(rows, self.members, self.starts)[0].view(values.shape)


class _Spread(torch.autograd.Function):
    """Links run both ways, so the gradient is the same sum. Torch's own would sort the links."""

    @staticmethod
    def forward(context: Any, values: Tensor, graphs: Graphs) -> Tensor:
        context.graphs = graphs
        return graphs.spread(values.detach())

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return context.graphs.spread(gradients[0]), None


class Setting(NamedTuple):
    """What stays the same while a network thinks: (B, N, S), in the observation's units."""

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


class Thought(NamedTuple):
    """Where a network has got to."""

    hidden: Tensor  # (B, N, S, width)
    logits: Tensor  # (B, N, S) of the beliefs


class _Layer(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.send = nn.Linear(width, 2 * _MESSAGE)
        self.relay = nn.Linear(2 * _MESSAGE + 3, _MESSAGE)
        self.mix = nn.Linear(width + 3 * _MESSAGE + _OUTLOOK, width, bias=False)
        self.context = nn.Linear(2 * width, width, bias=False)
        self.out = nn.Linear(width, width)
        self.norm = nn.LayerNorm(width)

    def forward(
        self, at: Setting, given: Tensor, hidden: Tensor, belief: Tensor, open_: Tensor
    ) -> Tensor:
        """`open_` is 1 at the nodes that are yet to decide."""
        with torch.no_grad():  # formulas, which have nothing to learn
            from_nodes, outlook = _outlook(at, belief, open_)
        sent = self.send(hidden).unflatten(-1, (2, _MESSAGE))  # by the holders, and by all
        sent = sent * torch.stack([belief, at.per_degree], -1)[..., None]
        heard = (at.graphs.spread(sent) * from_nodes.scale[..., None]).flatten(-2)
        asked = torch.relu(self.relay(torch.cat([heard, from_nodes.facts], -1)))
        wanted = at.graphs.spread(asked * at.demand[..., None]) / (at.nearby[..., None] + 0.5)
        node = torch.cat([hidden.mean(2), (hidden * outlook[..., :1]).sum(2)], -1)
        mixed = self.mix(torch.cat([hidden, heard, wanted, outlook], -1))
        mixed = mixed + given + self.context(node)[:, :, None]
        revised: Tensor = self.norm(hidden + self.out(torch.relu(mixed)))
        return revised


class _Sources(NamedTuple):
    scale: Tensor  # (B, N, S, 2) turns the holders' summed messages into their mean
    facts: Tensor  # (B, N, S, 3)


def _outlook(at: Setting, belief: Tensor, open_: Tensor) -> tuple[_Sources, Tensor]:
    """What the beliefs mean for each source, and then for each queue: (B, N, S, _OUTLOOK)."""
    claim, doubt = belief * at.weight, 1.0 - _SURE * belief
    share = at.weight / (at.weight - claim + claim.sum(2, keepdim=True) + 1e-9)
    rate = at.rate * share  # if it is cached
    offered = belief * rate
    sums = at.graphs.spread(torch.stack([doubt.log(), offered, belief, belief * open_], -1))
    log_bare, supply, copies, unsure = sums.unbind(-1)
    bare, supply = log_bare.exp(), supply + 1e-9
    stranded = at.demand * bare
    pushed = (at.demand - stranded) / supply
    missed, use = at.graphs.spread(torch.stack([stranded, pushed], -1)).unbind(-1)
    alone = missed / doubt  # the demand that only this node could cover
    # The load over the rate of the queues nearby: with this one, without it, and of `alone` on it.
    load, others = use * supply, supply - offered
    uses = torch.stack(
        [load / (others + rate), load / (others + 0.05 * rate + 1e-9), alone / (rate + 1e-9)], -1
    ).clamp(0.0, 4.0)
    spare = nn.functional.softplus(1.0 - uses, beta=10.0) + 0.02
    waits = ((at.log_time - (share + 1e-3).log())[..., None] - spare.log()).clamp(-2.0, 8.0) / 2
    plain = [
        belief * share,
        belief,
        (alone * at.cloud_time / 4).log1p() / 2,
        (belief * at.size).sum(2, keepdim=True).clamp(max=2.0).expand_as(belief),
        (stranded.mean(1, keepdim=True) / at.cloud_room).clamp(max=2.0).expand_as(belief),
        open_.expand_as(belief),
        unsure.log1p(),
        share,
    ]
    facts = torch.stack(
        [bare, copies.log1p(), (supply / (at.nearby + 0.1)).clamp(max=20).log1p()], -1
    )
    scale = torch.stack([1.0 / (copies + 0.5), torch.ones_like(copies)], -1)
    outlook = torch.cat([torch.stack(plain, -1), uses.log1p() * 2, waits], -1)
    return _Sources(scale, facts), outlook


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

    def setting(self, graphs: Graphs, in_episode: bool = False) -> Setting:
        """Read the graphs."""
        column, features = graphs.column, graphs.features
        kept = column("cached") * column("loading_cost")
        own = torch.cat([features[..., _PROBLEM], torch.stack([kept, kept.sign()], -1)], -1)
        embedded = self.embed(own.clamp(-4.0, 4.0))
        if in_episode:
            embedded = embedded + self.episode(features[..., _EPISODE])
        return Setting(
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

    def think(
        self, at: Setting, thought: Thought | None, sets: Tensor, open_: Tensor, passes: int = 1
    ) -> Thought:
        """Apply the layers some times. The nodes where (B, N, 1) `open_` is 0 have their `sets`."""
        if thought is None:
            thought = Thought(torch.zeros_like(at.inputs[0]), torch.full_like(sets, -1.5))
        known, may = sets * (1.0 - open_), open_ * (at.size <= 1.0 + 1e-6)
        for layer, given in passes * list(zip(self.layers, at.inputs, strict=True)):
            belief = known + may * thought.logits.sigmoid()
            hidden = layer(at, given, thought.hidden, belief, open_)
            thought = Thought(hidden, 2.0 * self.believe(hidden)[..., 0] - 1.0)
        return thought

    def scores(self, hidden: Tensor, logits: Tensor) -> Tensor:
        """(..., S, SET_SIZES) for some cells of a thought."""
        scores: Tensor = 2.0 * self.score(hidden) + logits[..., None]
        return scores
