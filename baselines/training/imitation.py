"""A warm start: the shared network learns the planner's sets, for this node and the next."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from baselines.agents.distributions import BuiltSets, ListedSets
from baselines.agents.network import SET_SIZES, column, rows_of
from baselines.policies.demonstrations import record
from mec_env.envs.vector import EdgeCacheVectorEnv
from mec_env.kernels.observe import AHEAD
from mec_env.registry import preset_of

_MOVES_PER_NODE = 800
_PASSES, _BATCH, _LEARNING_RATE = 4, 128, 5e-3
_SECOND_ROUNDS = 0.2  # the share that is kept: without a trace, they only repeat the first


def lesson(env_id: str, options: dict[str, Any], episodes: int, seed: int) -> tuple[Tensor, Tensor]:
    """Observations, and for each the (1 + AHEAD, S) sets that the planner gives the nodes in it."""
    options = options | {"action": "multibinary"}
    envs = EdgeCacheVectorEnv(episodes, preset=preset_of(env_id), **options)
    example = envs.batch.settings.example
    nodes, services = example.num_nodes, example.num_services
    shown = record(f"planner:moves={_MOVES_PER_NODE * nodes}", envs, seed)
    plans = shown["acts"].reshape(episodes, -1, nodes, services)
    labels = np.zeros((*plans.shape[:3], 1 + AHEAD, services), np.bool_)
    for episode, row in enumerate(envs.envs):
        lists = example.neighbours or row.scenario.neighbours
        for node in range(nodes):
            nearby = lists.members[lists.first[node] : lists.last[node]]
            ahead = nearby[nearby >= node][: 1 + AHEAD]
            labels[episode, :, node, : len(ahead)] = plans[episode][:, ahead]
    keep = labels[..., 0, :].sum(axis=-1) <= SET_SIZES
    if not example.num_slots:
        keep[:, 1:] &= np.random.default_rng(seed).random(keep[:, 1:].shape) < _SECOND_ROUNDS
    return torch.from_numpy(shown["obs"][keep.ravel()]), torch.from_numpy(labels[keep])


def study(policy: Any, observations: Tensor, labels: Tensor, span: tuple[float, float]) -> None:
    """Some passes over a lesson, which covers the shares `span` of all the imitation."""
    listed = not policy.action_space.shape
    order = torch.cat([torch.randperm(len(labels)) for _ in range(_PASSES)])
    batches = order.split(_BATCH) if len(order) else ()
    for batch, progress in zip(
        batches, np.linspace(*span, len(batches), endpoint=False), strict=True
    ):
        rows, sets = rows_of(observations[batch]), labels[batch].float()
        scores, _, bids = policy.network(rows)
        actions = sets[:, 0] @ 2.0 ** torch.arange(sets.shape[2]) if listed else sets[:, 0]
        choices = (ListedSets if listed else BuiltSets)(
            scores, column(rows, "size_over_storage"), None
        )
        shares = (sets / sets.sum(2, keepdim=True).clamp(min=1.0)).transpose(1, 2)
        foresight = (shares * bids.log_softmax(1)).sum() / shares.sum().clamp(min=1.0)
        for group in policy.optimizer.param_groups:
            # A plain float: torch would refuse to load a checkpoint that holds a NumPy one.
            group["lr"] = _LEARNING_RATE * float(min(0.1 + 20.0 * progress, 1.0 - progress))
        policy.optimizer.zero_grad()
        (-choices.log_prob(actions).mean() - foresight).backward()
        torch.nn.utils.clip_grad_norm_(policy.parameters(), 1.0)
        policy.optimizer.step()
