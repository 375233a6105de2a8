"""ICE, the paper's Gibbs sampler."""

from __future__ import annotations

import numpy as np

from baselines.ice.chain import run_chain
from baselines.search.problem import Found, Problem, begin_walk, evaluations_of
from baselines.search.sets import feasible_sets
from mec_env.checks import integer, number

OMEGA = 1e-6
ITERATIONS = 8_000


def ice(problem: Problem, omega: float = OMEGA, iterations: int = ITERATIONS) -> Found:
    """Propose a uniform feasible set at a uniform node, again and again; keep the best seen."""
    omega = number("omega", omega, positive=True)
    trace = np.empty(integer("iterations", iterations, 0, 10**9))
    evaluator, walk = begin_walk(problem)
    run_chain(evaluator.worlds, walk, feasible_sets(problem.scenario), omega, trace)
    return Found(walk.best, evaluations_of(walk), trace)
