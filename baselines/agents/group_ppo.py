"""PPO for learning from rewards alone, in which the bids learn from the agent's best rollouts.

A reward reaches the bids for later nodes only through the acting node's choice, which is a faint
signal. But of the rollouts that pass through a state, the best one shows what the later nodes
should take. Rollouts of one instance also repeat each other, so a state is computed once.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.utils import get_action_masks
from torch import Tensor

from baselines.agents.distributions import BuiltSets, ListedSets, Sets
from baselines.agents.groups import GroupedBuffer
from baselines.agents.network import AHEAD, column, foresight_loss, rows_of
from mec_env.checks import Flags
from mec_env.formulas import subsets

Indices = NDArray[np.int64]


class Choices(NamedTuple):
    """Each distinct pair of a state and an action in a rollout."""

    observations: Tensor
    masks: Tensor
    actions: Tensor
    log_probs: Tensor
    counts: Tensor  # how many rollouts made the choice
    advantages: Tensor  # their mean
    coming: Tensor  # (B, 1 + AHEAD, S) the nodes' sets in the best rollout through the state


def _distinct(rows: NDArray[Any]) -> tuple[Indices, Indices]:
    """One row of each kind, and each row's kind."""
    flat = np.ascontiguousarray(rows).reshape(len(rows), -1)
    _, first, kinds = np.unique(flat.view(f"V{flat[0].nbytes}")[:, 0], True, True)
    return first, kinds


def _lineups(env: Any, group: int) -> Indices:
    """(envs, 1 + AHEAD): the acting node and those that the bids are for; then -1."""
    firsts = range(0, env.num_envs, group)
    lineups = np.full((len(firsts), 1 + AHEAD), -1)
    states = (env.get_attr(name, firsts) for name in ("scenario", "node", "waiting"))
    for lineup, scenario, node, waiting in zip(lineups, *states, strict=True):
        near = np.sort(scenario.neighbourhood(node))
        nodes = [node, *near[waiting[near]][:AHEAD]]
        lineup[: len(nodes)] = nodes
    return np.repeat(lineups, group, axis=0)


def coming_sets(sets: Flags, lineups: Indices, starts: NDArray[Any]) -> Flags:
    """(T, envs, 1 + AHEAD, S): what the nodes of each lineup take next in the same episode."""
    rows, coming = np.arange(sets.shape[1]), []
    taken = np.zeros((len(rows), lineups.max() + 2, sets.shape[2]), np.bool_)  # the last for -1
    for time in reversed(range(len(sets))):
        taken[rows, lineups[time, :, 0]] = sets[time]
        coming.append(taken[rows[:, None], lineups[time]])
        taken[starts[time] > 0] = False
    return np.stack(coming[::-1])


class GroupPPO(MaskablePPO):
    """For `ServicePolicy` with a `GroupedBuffer`. `foresight` is the weight of the bids' loss."""

    policy: Any
    rollout_buffer: GroupedBuffer
    _choices: Choices

    def __init__(self, *args: Any, foresight: float = 1.0, **kwargs: Any) -> None:
        self.foresight = foresight
        super().__init__(*args, **kwargs)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_choices"]

    def _rows(self, observations: Tensor) -> Tensor:
        return rows_of(observations, self.policy.network.history)

    def _sets(self, scores: Tensor, rows: Tensor, masks: Any) -> Sets:
        kind = BuiltSets if self.action_space.shape else ListedSets
        return kind(scores, column(rows, "size_over_storage"), masks)

    @torch.no_grad()
    def collect_rollouts(
        self,
        env: Any,
        callback: Any,
        rollout_buffer: Any,
        n_rollout_steps: int,
        use_masking: bool = True,
    ) -> bool:
        """Play whole episodes."""
        rollout_buffer.reset()
        callback.on_rollout_start()
        states, lineups = [], []
        for time in range(n_rollout_steps):
            seen: Any = self._last_obs
            rows, masks = (
                self._rows(torch.as_tensor(seen, device=self.device)),
                get_action_masks(env),
            )
            first, kinds = _distinct(seen)
            states.append(time * env.num_envs + kinds)
            lineups.append(_lineups(env, rollout_buffer.group))
            sets = self._sets(self.policy.network(rows[first]).scores[kinds], rows, masks)
            drawn = sets.sample()
            actions, log_probs = drawn.cpu().numpy(), sets.log_prob(drawn)
            self._last_obs, rewards, dones, infos = env.step(actions)
            self.num_timesteps += env.num_envs
            callback.update_locals(locals())
            if not callback.on_step():
                return False
            self._update_info_buffer(infos, dones)
            step = seen, actions, rewards, self._last_episode_starts, 0 * log_probs, log_probs
            rollout_buffer.add(*step, action_masks=masks)
            self._last_episode_starts = dones
        rollout_buffer.compute_returns_and_advantage(None, None)
        self._choices = self._merge(np.concatenate(states), np.stack(lineups), rows.shape[1])
        callback.on_rollout_end()
        return True

    def _merge(self, states: Indices, lineups: Indices, services: int) -> Choices:
        buffer = self.rollout_buffer
        actions, advantages = buffer.actions.astype(np.int64), buffer.advantages.ravel()
        sets = actions > 0 if self.action_space.shape else subsets(services)[actions[..., 0]]
        coming = coming_sets(sets, lineups, buffer.episode_starts)
        first, kinds = _distinct(np.column_stack([states, actions.reshape(len(states), -1)]))
        ranked = np.lexsort((buffer.returns.ravel(), states))
        best = ranked[np.searchsorted(states[ranked], states[first], "right") - 1]
        counts = np.bincount(kinds)
        kept = (buffer.observations, buffer.action_masks, actions, buffer.log_probs)
        parts = [
            *(part.reshape(len(states), *part.shape[2:])[first] for part in kept),
            counts,
            np.bincount(kinds, advantages) / counts,
            coming.reshape(len(states), -1, services)[best],
        ]
        return Choices(*(torch.as_tensor(part, device=self.device).float() for part in parts))

    def train(self) -> None:
        """PPO's clipped loss and the bids' loss, with each choice weighted by its count."""
        self._update_learning_rate(self.policy.optimizer)
        clip = self.clip_range(self._current_progress_remaining)  # type: ignore[operator]
        size, logged = len(self._choices.counts), []
        for _ in range(self.n_epochs):
            # Even batches: a small remainder would take as long a step on less evidence.
            for part in torch.randperm(size).tensor_split(-(-size // (self.batch_size or size))):
                batch = Choices(*(values[part] for values in self._choices))
                rows, weights = self._rows(batch.observations), batch.counts / batch.counts.sum()
                scores, _, bids = self.policy.network(rows)
                sets = self._sets(scores, rows, batch.masks)
                log_probs, entropies = sets.log_prob(batch.actions), sets.entropy()
                ratio, gains = (log_probs - batch.log_probs).exp(), batch.advantages
                if self.normalize_advantage:
                    gains = gains / ((weights @ gains**2).sqrt() + 1e-8)
                gain = weights @ torch.min(gains * ratio, gains * ratio.clamp(1 - clip, 1 + clip))
                entropy = weights @ (-log_probs if entropies is None else entropies)
                missed = foresight_loss(bids, batch.coming, batch.counts[:, None, None])
                self.policy.optimizer.zero_grad()
                (self.foresight * missed - gain - self.ent_coef * entropy).backward()
                torch.nn.utils.clip_grad_norm_(self.policy.parameters(), self.max_grad_norm)
                self.policy.optimizer.step()
                logged.append([-gain.item(), -entropy.item(), missed.item()])
        names = ("policy_gradient", "entropy", "foresight")
        for name, value in zip(names, np.mean(logged, axis=0), strict=True):
            self.logger.record(f"train/{name}_loss", value)
