"""A large network, cut into pieces that each have a tree of their own.

One tree must split every corner of a network to lift them all, so it gains little. Fix the cloud's
level, and the price of each source that two pieces can serve. The pieces then no longer affect each
other, and what their trees add to the bound adds up.
"""

from __future__ import annotations

import heapq
import math
import time
from collections import Counter, deque
from collections.abc import Iterator

import numpy as np

from baselines.solvers.exact.dual.branch_and_bound import Tree
from baselines.solvers.exact.dual.sparse_relaxation import SERVED, LocalDual, Part
from baselines.solvers.exact.node_modes import Integers, Modes
from mec_env import Scenario
from mec_env.checks import Flags

_GAP = 1e-3  # at which a piece's tree ends
_TURN = 0.1  # seconds


def cut(scenario: Scenario, size: int) -> list[Integers]:
    """Pieces of at most `size` nodes. Two join early if much of their links run between them."""
    pieces = {node: [node] for node in range(scenario.num_nodes)}
    links = {node: Counter(set(scenario.neighbourhood(node).tolist()) - {node}) for node in pieces}
    ends = [len(links[node]) for node in pieces]  # of links, in each piece that there ever was
    queue = sorted((-1 / (ends[one] * ends[two]), one, two) for one in links for two in links[one])
    while queue:
        _, one, two = heapq.heappop(queue)
        if one in pieces and two in pieces and len(pieces[one]) + len(pieces[two]) <= size:
            new, joined = len(ends), links.pop(one) + links.pop(two)
            pieces[new] = pieces.pop(one) + pieces.pop(two)
            links[new] = Counter({other: joined[other] for other in joined if other in pieces})
            ends.append(ends[one] + ends[two])
            for other, count in links[new].items():
                links[other][new] = count
                heapq.heappush(queue, (-count / (ends[new] * ends[other]), other, new))
    return [np.sort(piece) for piece in pieces.values()]


class Piece(LocalDual):
    """Some nodes and the sources in their reach, from a dual that was last evaluated at `root`.

    Its bounds are shifted so that `root`'s prices give `share`.
    """

    def __init__(self, whole: LocalDual, root: Part, nodes: Integers, share: float) -> None:
        market, sites = whole.market, whole.market.sites
        degree = sites["last"] - sites["first"]
        sources = np.concatenate([market.members[s["first"] : s["last"]] for s in sites[nodes]])
        reach, members, servers = np.unique(sources, return_inverse=True, return_counts=True)
        rows = np.flatnonzero(np.isin(whole.modes.node, nodes))
        modes = Modes._make(field[rows] for field in whole.modes)
        modes = modes._replace(node=np.searchsorted(reach, modes.node))

        # The nodes outside, and the cloud, are left with no mode and no source.
        kept, with_cloud = np.append(reach, -1), np.append(rows, -1)
        sites, counts = sites[kept], degree[kept] * np.isin(kept, nodes)
        sites["first"], sites["last"] = np.cumsum(counts) - counts, np.cumsum(counts)
        edges = np.searchsorted(modes.node, np.arange(len(kept) + 1))
        sites["first_mode"], sites["last_mode"] = edges[:-1], edges[1:]
        smaller = market._replace(
            sites=sites,
            members=members,
            services=market.services.copy(),
            modes=market.modes[with_cloud],
            seats=market.seats[with_cloud],
            arrivals=market.arrivals[:, reach].copy(),
            keep=market.keep[with_cloud],
            need=market.need[reach],
        )
        self.each, self.penalty, self.listed = whole.each, whole.penalty, whole.listed
        self._open(smaller, modes)
        self.sparsity *= servers == degree[reach]  # the other prices cannot move

        # At a fixed level, the cloud takes back whatever a price has above that level and its toll.
        cloud = market.seats[-1]
        dearest = np.where(cloud["cap"] > 0, cloud["level"] + market.services["toll"], np.inf)
        self.ceiling = np.minimum(dearest, self.penalty)
        price = np.minimum(root.price[:, reach], self.ceiling[:, None])
        self.offset = share - (price * self.portion).sum() + market.sites["gain"][nodes].sum()
        # Under that ceiling a bound holds for either fate, so no tree may split by it.
        fate = np.full_like(root.fate, SERVED)
        self.root = Part(share, root.keep[rows], root.need[reach], fate, price)
        self._reach, self._inside = reach, np.isin(reach, nodes)

    def score(self, cache: Flags) -> float:
        """The bound on one placement."""
        own = cache[self.modes.node]
        keep = self.modes.allowed & own & (own.sum(axis=1) == self.modes.size)[:, None]
        part = self.root._replace(keep=keep, need=cache)
        for blur in (0.03, 0.003):
            part = self.raised(part, math.inf, blur * self.root.bound, 60)
        return part.bound

    def tree(self, cache: Flags) -> Tree:
        """Its tree, from the whole network's placement."""
        tree = Tree(self, self.score, cache[self._reach] & self._inside[:, None], _GAP)
        tree.plant(self.raised(self.root, tree.cutoff, _GAP * self.root.bound, 60))
        return tree


def piecewise(
    dual: LocalDual, root: Part, cache: Flags, pieces: list[Integers], deadline: float
) -> Iterator[float]:
    """Rising bounds on `root`, as the trees take turns. They end with the trees, or the time."""
    bound = dual.raised(root._replace(bound=0.0), math.inf, 1e-4 * root.bound, 1).bound
    shares = np.array([bound * len(nodes) / len(cache) for nodes in pieces])
    trees: dict[int, Tree] = {}
    gains, turns = np.zeros(len(pieces)), deque(range(len(pieces)))
    while turns and bound > 0 and time.monotonic() < deadline:
        if (turn := turns.popleft()) not in trees:
            trees[turn] = Piece(dual, root, pieces[turn], shares[turn]).tree(cache)
        tree = trees[turn]
        tree.grow(min(time.monotonic() + _TURN, deadline), len(pieces))
        if tree.bound < tree.cutoff:
            turns.append(turn)
        gains[turn] = max(tree.bound - shares[turn], gains[turn])
        yield bound + float(gains.sum())
