"""Training the generalist by behaviour cloning of the planner.

Gradients flow through a few passes at a time (truncated backpropagation through time), so several
batches are under way at once and take turns.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch

from baselines.agents.generalist.dataset import SHAPES, Sample, generate
from baselines.agents.generalist.imitation_loss import TeacherForcedRollout, batch_size
from baselines.agents.graph import GraphNetwork
from mec_env import InputError

STEPS = 36_000
_PART_STEPS = 2_000  # before the planner adds a part to the dataset
_LEARNING_RATE = 2.5e-3
_STREAMS, _PASSES = 8, 4  # batches that are under way, and the passes of one in a step
_REVEALED = 0.2  # the share of batches that begin with some nodes decided


def new_network(seed: int) -> GraphNetwork:
    """An untrained network. Torch's own random state is left alone."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        return GraphNetwork()


def _optimizers(network: GraphNetwork) -> list[torch.optim.Optimizer]:
    """Muon for the layers' matrices, and AdamW for the rest."""
    if not hasattr(torch.optim, "Muon"):
        raise InputError(
            f"training the generalist needs torch 2.9 or later, not {torch.__version__}"
        )
    named = dict(network.named_parameters())
    inner = {
        name
        for name, weights in named.items()
        if name.startswith(("layers", "inputs")) and weights.ndim == 2 and min(weights.shape) > 8
    }
    matrices, others = (
        [named[name] for name in named if (name in inner) == kind] for kind in (True, False)
    )
    return [
        torch.optim.Muon(matrices, weight_decay=0.02, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(others, betas=(0.9, 0.98), weight_decay=0.0),
    ]


def train(network: GraphNetwork, steps: int, seed: int) -> Iterator[float]:
    """Train a network in place. Yields each step's loss."""
    rng, optimizers = np.random.default_rng(seed), _optimizers(network)
    samples: dict[tuple[int, int], list[Sample]] = {}
    streams: dict[int, TeacherForcedRollout] = {}
    for step in range(steps):
        if step % _PART_STEPS == 0:
            for shape, more in generate(seed, step // _PART_STEPS).items():
                samples.setdefault(shape, []).extend(more)
        if step % _STREAMS not in streams or not streams[step % _STREAMS].nodes_left:
            chances = np.array([SHAPES[shape] * shape[1] ** 0.5 for shape in samples])
            shape = list(samples)[rng.choice(len(samples), p=chances / chances.sum())]
            picks = rng.integers(len(samples[shape]), size=batch_size(shape))
            streams[step % _STREAMS] = new = TeacherForcedRollout(
                network, [samples[shape][at] for at in picks]
            )
            if rng.random() < _REVEALED:
                new.reveal(rng)
        network.zero_grad()
        loss = streams[step % _STREAMS].imitate(_PASSES)
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        for optimizer in optimizers:
            rate = _LEARNING_RATE * min((step + 1) / 100, 1.0, 1.5 * (1 - step / steps))
            optimizer.param_groups[0]["lr"] = rate
            optimizer.step()
        yield loss.item()
