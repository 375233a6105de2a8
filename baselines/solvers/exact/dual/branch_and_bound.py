"""Branch and bound on the local bound, always at the part whose bound is lowest.

A part is split by a choice: whether a node caches a service, or whether its mode is after some
mode. The choice is that whose two halves raised the bound most in earlier splits, for each share of
the soft solution that they ruled out.
"""

from __future__ import annotations

import heapq
import itertools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from baselines.solvers.exact.dual.sparse_relaxation import OVERLOADED, SERVED, LocalDual, Part
from baselines.solvers.exact.milp.highs import ProofError
from mec_env.checks import Flags, Floats

_MOST_BYTES = 2**30  # of the open parts
# Tuned on the validation split.
_BLUR = 0.07  # of the gap that a part has left
_EVALUATIONS = 30  # in a half's ascent
_NEAR = 0.01  # a smaller gap leaves little smoothing, and needs a longer ascent
_TRIALS = 4  # untried choices in one split


class Leaf(NamedTuple):
    """An open part."""

    bound: float
    order: int
    part: Part
    moved: Floats  # (2, choices) the share that each half would rule out; 0 if there is no choice


class Tree:
    """The best placement, and the parts that could hold one that is better by more than `gap`."""

    def __init__(
        self, dual: LocalDual, score: Callable[[Flags], float], cache: Flags, gap: float
    ) -> None:
        """`score` gives a placement's objective or less; infinity if it does not fit."""
        self.dual, self.score, self.gap = dual, score, gap
        self.cache, self.objective = cache, score(cache)
        self.open: list[Leaf] = []
        self._order, self._node = itertools.count(), dual.modes.node
        self._splits = self._next_dive = 0
        self._cells = np.arange(cache.size).reshape(cache.shape)[self._node].ravel()
        sites = dual.market.sites[self._node]
        self._first, self._last = sites["first_mode"], sites["last_mode"]
        self._rises, self._moves = np.zeros((2, 2, cache.size + len(self._node)))

    @property
    def cutoff(self) -> float:
        """A part with this bound is closed."""
        return self.objective / (1 + 0.9 * self.gap)

    @property
    def bound(self) -> float:
        """The least that any placement costs."""
        return min(self.open[0].bound, self.cutoff) if self.open else self.cutoff

    def plant(self, root: Part) -> None:
        """Start from the part that was raised last."""
        self._keep(self._leaf(root))

    def grow(self, deadline: float, trees: int = 1) -> None:
        """Split parts until none is open or the time is up. So many `trees` share the memory."""
        while self.bound < self.cutoff and time.monotonic() < deadline:
            leaf = self.open[0]
            size = 1000 + sum(np.asarray(array).nbytes for array in (*leaf.part, leaf.moved))
            if len(self.open) * size * trees > _MOST_BYTES:
                raise ProofError("the search tree has filled its memory")
            if self._splits == self._next_dive:
                self._next_dive = 2 * self._splits + len(self.cache)
                self._dive(leaf, deadline)
                continue
            halves = self._by_fate(leaf.part, deadline) or self._by_choice(leaf)
            heapq.heappop(self.open)
            self._keep(*halves)
            self._splits += 1

    def _keep(self, *leaves: Leaf) -> None:
        for leaf in leaves:
            if leaf.bound < self.cutoff:
                heapq.heappush(self.open, leaf)

    def _raised(self, part: Part) -> Leaf:
        room = self.cutoff - part.bound
        blur = _BLUR * min(room, 0.05 * self.cutoff)
        evaluations = _EVALUATIONS * (4 if room < _NEAR * self.cutoff else 1)
        return self._leaf(self.dual.raised(part, self.cutoff, blur, evaluations))

    def _dive(self, leaf: Leaf, deadline: float) -> None:
        """Look for a placement by caching what the soft solution is surest of, step by step."""
        while leaf.bound < self.cutoff and time.monotonic() < deadline:
            need = leaf.part.need
            cached = leaf.moved[0, : need.size].reshape(need.shape)
            if cached.max() < 0.01:
                return self._consider(need)
            leaf = self._raised(leaf.part._replace(need=need | (cached >= min(cached.max(), 0.9))))

    def _leaf(self, part: Part) -> Leaf:
        """Read the choices of a part that was just raised, and try the placement that it hints."""
        if part.bound >= self.cutoff:
            return Leaf(part.bound, 0, part, np.zeros(0))
        shares, cells = self.dual.shares, part.need.size
        free = (np.bincount(self._cells, part.keep.ravel(), cells) > 0) & ~part.need.ravel()
        if not free.any():
            self._consider(part.need)
            return Leaf(math.inf, 0, part, np.zeros(0))
        cached = np.bincount(self._cells, shares.ravel(), cells)
        if np.minimum(cached, 1 - cached).sum() < 2:
            self._consider(cached.reshape(part.need.shape) > 0.5)
        before, after = self._sides(shares.sum(axis=1) / self.dual.modes.size)
        moved = np.array([np.append(cached, after), np.append(1 - cached, before)])
        free = np.append(free, np.all(self._sides(part.keep.sum(axis=1)), axis=0))
        return Leaf(part.bound, next(self._order), part, free * np.maximum(moved, 1e-9))

    def _sides(self, values: Floats) -> tuple[Floats, Floats]:
        """For each mode, the sums over its node's modes up to it, and after it."""
        sums = np.append(0.0, np.cumsum(values))
        return sums[1:] - sums[self._first], sums[self._last] - sums[1:]

    def _consider(self, cache: Flags) -> None:
        if (objective := self.score(cache)) < self.objective:
            self.cache, self.objective = cache, objective

    def _by_fate(self, part: Part, deadline: float) -> list[Leaf]:
        """Split by whether a service is overloaded, if that doubt holds its prices down."""
        held, leaves = self.dual.held(part), []
        for fate in (SERVED, OVERLOADED) if held.any() else ():
            half = part._replace(fate=part.fate.copy())
            half.fate[held.argmax()] = fate
            leaves.append(self._leaf(self.dual.settled(half, self.cutoff, deadline)))
        return leaves

    def _by_choice(self, leaf: Leaf) -> list[Leaf]:
        """Split by the most promising choice, after trying a few that have no record yet."""
        mean = (self._rises.sum() + 1e-30) / (self._moves.sum() + 1e-30)
        promise = ((self._rises / mean + 0.1) / (self._moves + 0.1) * leaf.moved).prod(axis=0)
        room, best = self.cutoff - leaf.bound, -1.0
        chosen: list[Leaf] = []
        for choice in np.argsort(-promise)[:_TRIALS]:
            known = self._moves[:, choice].min() >= 1
            if not leaf.moved[0, choice] or (known and promise[choice] <= best):
                continue
            leaves = [self._raised(half) for half in self._halves(leaf.part, choice)]
            rises = np.clip([half.bound - leaf.bound for half in leaves], 0.01 * room, room)
            self._rises[:, choice] += rises
            self._moves[:, choice] += leaf.moved[:, choice]
            if not chosen or (rises / mean).prod() > best:
                best, chosen = (rises / mean).prod(), leaves
            if known or rises.max() >= room:
                break
        if not chosen:
            raise ProofError("the search tree found no way to split a part")
        return chosen

    def _halves(self, part: Part, choice: int) -> tuple[Part, Part]:
        no, yes, need = part.keep.copy(), part.keep.copy(), part.need.copy()
        if (mode := choice - need.size) < 0:
            node, service = divmod(choice, need.shape[1])
            no[self._node == node, service] = False
            yes[(self._node == node) & ~part.keep[:, service]] = False
            need[node, service] = True
        else:
            no[mode + 1 : self._last[mode]] = yes[self._first[mode] : mode + 1] = False
        return part._replace(keep=no), part._replace(keep=yes, need=need)
