"""A batch of lessons that a graph network works through, and the losses that it learns from."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from baselines.agents.generalist.dataset import Sample
from baselines.agents.generalist.rollout import Rollout, graphs_of
from baselines.agents.graph import GraphNetwork

_CELLS = 1_200  # in a batch


def batch_size(shape: tuple[int, int]) -> int:
    """The lessons in a batch."""
    return max(2, _CELLS // (shape[0] * shape[1]))


class TeacherForcedRollout(Rollout):
    """A rollout in which the nodes that are surest take the planner's sets."""

    def __init__(self, network: GraphNetwork, lessons: list[Sample]) -> None:
        self.plans = torch.from_numpy(np.array([lesson.plan for lesson in lessons])).float()
        nodes = self.plans.shape[1]
        graphs = graphs_of([lesson.problem for lesson in lessons])
        super().__init__(network, graphs, min(nodes, 12 if nodes <= 16 else 16))

    def reveal(self, rng: np.random.Generator) -> None:
        """Give a random share of the nodes their sets before the network has thought at all."""
        graphs, nodes, _ = self.plans.shape
        chosen = rng.random((graphs, nodes)).argsort()[:, : rng.integers(nodes)]
        rows = torch.from_numpy(chosen + nodes * np.arange(graphs)[:, None]).flatten()
        passes = self.passes_left
        self.decide(rows, self.plans.flatten(0, 1)[rows])
        self.passes_left = -(-passes * self.nodes_left // nodes)

    def imitate(self, passes: int) -> Tensor:
        """Go on for some passes. Returns how badly the open nodes foresaw their sets."""
        losses, weights = [], []
        for _ in range(min(passes, self.passes_left)):
            offer = self.offer(including=self.plans)
            sets, deciding = self.plans.flatten(0, 1)[offer.rows], self.surest(offer)
            beliefs = torch.nn.functional.binary_cross_entropy_with_logits(
                offer.logits, sets, reduction="none"
            )
            losses.append(beliefs.sum(1) / 2 - offer.choices.log_prob(offer.codes(sets)).clamp(-40))
            weights.append(torch.ones(len(sets)).index_fill(0, deciding, 3.0))
            self.decide(offer.rows[deciding], sets[deciding])
        self.forget()
        return torch.cat(losses) @ torch.cat(weights) / torch.cat(weights).sum()
