"""ICE, the paper's Gibbs sampler."""

from __future__ import annotations

import numpy as np

from baselines.solvers.feasible_sets import FeasibleSets, feasible_sets
from baselines.solvers.ice.chain import run_chain
from baselines.solvers.problem import Problem, SearchResult, begin_walk
from mec_env.checks import Flags, Floats, integer, number

OMEGA = 1e-6
ITERATIONS = 8_000


def ice(problem: Problem, omega: float = OMEGA, iterations: int = ITERATIONS) -> SearchResult:
    """Propose a uniform feasible set at a uniform node, again and again; keep the best seen."""
    omega = number("omega", omega, positive=True)
    omegas = np.full(integer("iterations", iterations, 0, 10**9), omega)
    return sample(problem, feasible_sets(problem.scenario), problem.start, omegas)


def sample(problem: Problem, sets: FeasibleSets, cache: Flags, omegas: Floats) -> SearchResult:
    """Run the chain from a placement, an iteration for each of `omegas`, which become its trace."""
    evaluator, walk = begin_walk(problem, cache)
    run_chain(evaluator.worlds, walk, sets, omegas)
    return SearchResult(walk.best, len(omegas), omegas)
