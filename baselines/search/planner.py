"""The planner: the best fast search here."""

from __future__ import annotations

from baselines.kernels.anneal import anneal
from baselines.search.problem import Found, Problem, begin_walk, evaluations_of
from mec_env.checks import integer

MOVES = 120_000
# Temperatures in units of a typical service's cost, tuned on the training split.
_HOT, _COLD = 0.08, 0.004
_POLISH = 0.01, 0.0003
_MOVES_PER_CELL = 500  # in one cooling; a larger budget buys more of them


def planner(problem: Problem, moves: int = MOVES) -> Found:
    """Anneal several times, then polish the best placement at a low temperature."""
    polish = integer("moves", moves, 0, 10**12) // 8
    coolings = max(1, (moves - polish) // (_MOVES_PER_CELL * problem.scenario.cells))
    evaluator, walk = begin_walk(problem)
    for _ in range(coolings):
        anneal(evaluator.worlds, walk, (moves - polish) // coolings, _HOT, _COLD)
    evaluator, last = begin_walk(problem, walk.best)
    anneal(evaluator.worlds, last, polish, *_POLISH)
    return Found(last.best, evaluations_of(walk) + evaluations_of(last))
