"""What the ranked view's short menu costs: the best that a search reaches through it.

    python -m experiments.view_cost

Each rollout aims at a placement, and takes the action whose set is nearest to it. The first aim is
the optimum. Later ones are the best placements reached, with two nodes changed.
"""

from __future__ import annotations

import numpy as np

import baselines
import mec_env
from baselines.evaluation.statistics import estimate
from baselines.evaluation.suites import Instance
from baselines.evaluation.tables import with_interval
from experiments.publish import put_table

ROLLOUTS, GENERATIONS = 256, 40


def best_reached(instance: Instance, rng: np.random.Generator) -> float:
    """The lowest objective at the end of an episode."""
    envs = mec_env.EdgeCacheVectorEnv(ROLLOUTS, scenario=instance.scenario, observation="ranked")
    (nodes, services), rows = instance.scenario.shape, np.arange(ROLLOUTS)
    aims, best = instance.caches.repeat(ROLLOUTS, axis=0), np.inf
    for _ in range(GENERATIONS):
        envs.reset(seed=0)
        for time in range(2 * nodes):
            menus = np.array(envs.call("action_sets"))
            misses = (menus != aims[:, None, time % nodes]).sum(axis=2)
            objectives = envs.step((misses + rng.random(misses.shape)).argmin(axis=1))[4][
                "objective"
            ]
        if (best := min(best, objectives.min())) <= instance.best * (1 + 1e-9):
            break
        aims = np.array(envs.get_attr("cache"))[objectives.argsort()[rows % 8]]
        one, two = rng.integers(nodes, size=(2, ROLLOUTS))
        aims[rows, one], aims[rows, two] = aims[rows, two], aims[rows, one]
        drawn = np.eye(services, dtype=np.bool_)[rng.integers(services, size=(2, ROLLOUTS))]
        aims[rows, one] ^= (drawn[0] | drawn[1] & aims[rows, one]) & (rows % 16 < 8)[:, None]
        aims[:8] = np.array(envs.get_attr("cache"))[objectives.argsort()[:8]]
    return float(best)


def row(suite: str) -> list[str]:
    """A suite's gaps."""
    rng = np.random.default_rng(0)
    gaps = np.array([best_reached(one, rng) / one.best - 1 for one in baselines.load_suite(suite)])
    reached = f"{np.sum(gaps <= 1e-9)} of {len(gaps)}"
    return [
        suite,
        reached,
        with_interval(estimate(gaps).to_dict(), ".2%"),
        f"{round(gaps.max(), 9) + 0.0:.2%}",
    ]


if __name__ == "__main__":
    header = ["Suite", "Best known reached", "Mean gap", "Largest"]
    put_table(
        "docs/leaderboard.md",
        "view cost",
        header,
        list(map(row, ("default", "small", "heavy", "clusters", "catalog"))),
    )
