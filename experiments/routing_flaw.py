"""Measure how far pooled routing understates costs, and write the tables in docs/routing.md.

python -m experiments.routing_flaw
"""

from __future__ import annotations

from typing import Any

import numpy as np

import baselines
import mec_env
from baselines.evaluation.instances import held_out
from baselines.evaluation.statistics import estimate
from baselines.evaluation.tables import with_interval
from experiments.publish import ROOT, put_table

INSTANCES = 64


def example() -> list[list[str]]:
    """Both routings' schedules of the four-node example."""
    scenario, rows = mec_env.Scenario.load(ROOT / "examples" / "data" / "two_counts.json"), []
    for routing in ("pooled", "exact"):
        result = mec_env.schedule(scenario.replace(routing=routing), [[1], [0], [1], [0]])
        loads = (*result.edge_load[[0, 2], 0], result.outsourced)
        rows.append([routing, *(f"{load:.0f}" for load in loads), f"{result.objective:.4f}"])
    return rows


def understatement(name: str, policy: str, **options: Any) -> list[str]:
    """How much more than reported a policy's placements really cost."""
    scenarios = held_out("EdgeCache-v0", options, "test", INSTANCES, 0)
    solutions = [baselines.solve(policy, scenario, seed) for seed, scenario in enumerate(scenarios)]
    extra = np.array(
        [(one.exact_objective or one.objective) / one.objective - 1 for one in solutions]
    )
    median = with_interval(estimate(extra, np.median)._asdict(), ".0%")
    return [name, policy, median, f"{extra.min():.0%} to {extra.max():.0%}"]


if __name__ == "__main__":
    put_table(
        "docs/routing.md",
        "example",
        ["Routing", "a serves", "c serves", "Cloud", "Objective"],
        example(),
    )
    rows = [
        understatement(name, policy, topology=topology)
        for name, topology in (("3 clusters of 4", "clusters"), ("radius 40 m", "radius"))
        for policy in ("ice", "planner")
    ]
    header = [
        "Topology",
        "Placement by",
        "Real cost above the reported: median [95% interval]",
        "Range",
    ]
    put_table(
        "docs/routing.md", "flaw", header, rows, f"{INSTANCES} instances of the test split, 12 x 8."
    )
