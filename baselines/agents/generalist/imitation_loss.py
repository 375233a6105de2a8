"""The loss of behaviour cloning, with teacher forcing.

The network chooses which node decides next, but that node takes the planner's set. In each pass,
every undecided node adds the cross-entropy of its set and of its beliefs against the planner's.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from baselines.agents.generalist.dataset import Sample
from baselines.agents.generalist.rollout import Rollout, graphs_of
from baselines.agents.graph import GraphNetwork

_CELLS = 1_200  # in a batch


def batch_size(shape: tuple[int, int]) -> int:
    """The samples in a batch."""
    return max(2, _CELLS // (shape[0] * shape[1]))


class TeacherForcedRollout(Rollout):
    """A rollout in which the most confident nodes take the planner's sets."""

    def __init__(self, network: GraphNetwork, samples: list[Sample]) -> None:
        self.plans = torch.from_numpy(np.array([sample.plan for sample in samples])).float()
        nodes = self.plans.shape[1]
        graphs = graphs_of([sample.problem for sample in samples])
        super().__init__(network, graphs, min(nodes, 12 if nodes <= 16 else 16))

    def reveal(self, rng: np.random.Generator) -> None:
        """Give a random share of the nodes their sets before the first pass."""
        graphs, nodes, _ = self.plans.shape
        chosen = rng.random((graphs, nodes)).argsort()[:, : rng.integers(nodes)]
        rows = torch.from_numpy(chosen + nodes * np.arange(graphs)[:, None]).flatten()
        passes = self.passes_left
        self.decide(rows, self.plans.flatten(0, 1)[rows])
        self.passes_left = -(-passes * self.nodes_left // nodes)

    def imitate(self, passes: int) -> Tensor:
        """Go on for some passes. Returns the undecided nodes' mean cross-entropy."""
        losses, weights = [], []
        for _ in range(min(passes, self.passes_left)):
            candidates = self.candidates(including=self.plans)
            sets, deciding = (
                self.plans.flatten(0, 1)[candidates.rows],
                self.most_confident(candidates),
            )
            beliefs = torch.nn.functional.binary_cross_entropy_with_logits(
                candidates.logits, sets, reduction="none"
            )
            losses.append(
                beliefs.sum(1) / 2 - candidates.choices.log_prob(candidates.codes(sets)).clamp(-40)
            )
            weights.append(torch.ones(len(sets)).index_fill(0, deciding, 3.0))
            self.decide(candidates.rows[deciding], sets[deciding])
        self.detach()
        return torch.cat(losses) @ torch.cat(weights) / torch.cat(weights).sum()
