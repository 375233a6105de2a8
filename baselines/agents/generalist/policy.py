"""The `generalist` policy: a learnt construction heuristic, with greedy or sampled decoding.

The network builds some placements, and the scheduler picks the cheapest, as in Kool et al. (2019).
The planner's simulated annealing may then polish it.
"""

from __future__ import annotations

import math

import numpy as np
import torch

from baselines.agents.generalist.rollout import Rollout, graphs_of
from baselines.agents.graph import GraphNetwork
from baselines.rollout import torch_threads
from baselines.solvers.annealing.planner import improve
from baselines.solvers.problem import Problem, SearchResult
from mec_env import Evaluator
from mec_env.checks import Flags, integer
from mec_env.formulas import room_of

_PASSES = 100  # at most; a larger network has several nodes decide in each
# To pay for several samples, the last nodes decide together if each set is this probable.
_LAST, _CERTAIN = 12, 0.6
_CELLS, _MOST_SAMPLES = 480, 16  # by default, as many samples as make up that many cells


@torch_threads(1)
@torch.inference_mode()
def placements(network: GraphNetwork, problem: Problem, samples: int) -> Flags:
    """(samples, N, S): the network's likeliest placement, and then drawn ones."""
    generator = torch.Generator().manual_seed(int(problem.rng.integers(2**63)))
    graphs = graphs_of([problem], copies=samples)
    rollout = Rollout(network, graphs, min(problem.scenario.num_nodes, _PASSES))
    while rollout.nodes_left:
        candidates = rollout.candidates()
        certain = _CERTAIN if samples > 1 and rollout.nodes_left <= _LAST else math.inf
        codes, deciding = candidates.choices.mode(), rollout.most_confident(candidates, certain)
        if samples > 1:
            drawn = candidates.choices.get_actions(generator=generator)
            codes[rollout.nodes_left :] = drawn[rollout.nodes_left :]
        rollout.decide(candidates.rows[deciding], candidates.sets(codes)[deciding])
    return _fitting(problem, rollout.sets.numpy() > 0.5)


def _fitting(problem: Problem, caches: Flags) -> Flags:
    """The network sees sizes in float32, so a set may be a hair too large. Its least goes."""
    sizes, room = problem.scenario.service_storage_gb, room_of(problem.scenario)
    while len(over := np.argwhere(caches @ sizes > room)):
        for sample, node in over:
            caches[sample, node, np.where(caches[sample, node], sizes, np.inf).argmin()] = False
    return caches


def generalist(
    problem: Problem, network: GraphNetwork, polish: int, samples: int | None
) -> SearchResult:
    """The cheapest of some of the network's placements, after `polish` moves of the planner."""
    moves, usual = integer("polish", polish, 0, 10**12), _CELLS // problem.scenario.cells
    samples = (
        min(max(usual, 1), _MOST_SAMPLES)
        if samples is None
        else integer("samples", samples, 1, 4096)
    )
    caches = placements(network, problem, samples)
    if problem.price > 0:  # the network knows no price so high that nothing should be loaded
        caches = np.concatenate([caches, problem.start[None]])
    found = SearchResult(caches[0], 1)  # the observation holds one schedule
    if len(caches) > 1:
        evaluator = Evaluator(problem.scenario)
        costs = [evaluator.schedule(one).objective + problem.loading(one).sum() for one in caches]
        found = SearchResult(caches[np.argmin(costs)], 1 + len(caches))
    if not moves:
        return found
    own = problem._replace(rng=problem.rng.spawn(1)[0])  # later slots draw as they would without it
    polished = improve(own, moves, found.cache)
    return SearchResult(polished.cache, found.evaluations + polished.evaluations)
