"""Score the policies on every suite, and write the leaderboard's tables and figures.

    python -m experiments.leaderboard [SUITE ...]

Only suites without a result in experiments/results are scored, or those named. Run it on an idle
machine, since it gives ICE as much time as the planner takes. The trained agents come from the
sweeps of experiments/agents.toml and experiments/dynamic.toml, which it runs if need be.
"""

from __future__ import annotations

import sys

import numpy as np

import baselines
from baselines.evaluation.comparison import Comparison
from baselines.evaluation.plots import comparison_figure
from baselines.evaluation.statistics import estimate
from baselines.evaluation.tables import with_interval
from baselines.policies.catalogue import label_of
from baselines.sweep.report import Report
from baselines.sweep.runner import sweep
from experiments.publish import FIGURES, RESULTS, ROOT, machine, put_table
from mec_env.rendering.style import save_figure

PAGE = "docs/leaderboard.md"
EQUAL_TIME = "ice, in the planner's time"
STATIC = [
    "planner",
    "pretrained:samples=64",
    "pretrained",
    "best-response",
    "greedy:cooperate=true",
    "noncooperative",
    "greedy",
]
POLICIES = {
    "default": ["exact", *STATIC, "ice:iterations=200000", "ice-online", "random"],
    "dynamic": [
        "planner",
        "planner:price_aware=false",
        "planner:fixed=true",
        "ice:price_aware=true",
        "pretrained",
        "greedy:cooperate=true",
        "greedy",
    ],
}


def scored(suite: str) -> Comparison:
    """A suite's policies, and ICE with at least the planner's time."""
    comparison = baselines.compare(POLICIES.get(suite, STATIC), suite)
    budget, label, iterations = comparison.summary("planner")["seconds"], "ice", 8000
    while (spent := comparison.summary(label)["seconds"]) < budget:
        iterations, label = int(round(1.1 * iterations * budget / spent, -3)), EQUAL_TIME
        comparison.scores[label] = baselines.compare(
            {label: f"ice:iterations={iterations}"}, suite
        ).scores[label]
    return comparison


def publish_suite(suite: str, comparison: Comparison) -> dict[str, list[str]]:
    """Write a suite's table, best first. Returns its rows."""
    summaries = {label: comparison.summary(label) for label in comparison.scores}
    rows = {
        label: [
            label,
            with_interval(row["gap_to_best"], ".2%"),
            f"{round(row['gap_to_best_iqm']['value'], 9) + 0.0:.2%}",
            f"{row['gap_to_bound']['value']:.2%}",
            with_interval(row["ratio_to_ice"], ".3f"),
            str(row["overloaded"]),
            f"{row['evaluations']:,.0f}",
            f"{1000 * row['seconds']:,.1f}",
        ]
        for label, row in sorted(
            summaries.items(), key=lambda item: item[1]["gap_to_best"]["value"]
        )
    }
    header = [
        "Policy",
        "Gap to best known",
        "IQM",
        "Gap to bound",
        "Ratio to ICE",
        "Overloaded",
        "Evaluations",
        "ms",
    ]
    put_table(PAGE, suite, header, list(rows.values()))
    if suite == "default":
        ordered = Comparison(
            comparison.title, {label: comparison.scores[label] for label in rows}, comparison.best
        )
        save_figure(comparison_figure(ordered), FIGURES / "default_suite.png")
    return rows


def publish_certificates() -> None:
    """How far each suite's best known placements are from their bounds."""
    rows = []
    for suite, env_id in baselines.SUITES.items():
        best, bound = np.array([(one.best, one.bound) for one in baselines.load_suite(suite)]).T
        gaps = best / bound - 1
        counts = (str(np.sum(gaps <= limit)) for limit in (1e-6, 0.005))
        rows.append(
            [
                suite,
                env_id,
                str(len(gaps)),
                f"{best.mean():.4f}",
                *counts,
                f"{gaps.mean():.2%}",
                f"{gaps.max():.2%}",
            ]
        )
    header = [
        "Suite",
        "Id",
        "Instances",
        "Mean best known",
        "Proved optimal",
        "Within 0.5%",
        "Mean gap",
        "Largest",
    ]
    put_table(PAGE, "suites", header, rows, f"Times on this page: {machine('numba', 'torch')}.")


def trained(name: str) -> Report:
    """A grid's results, and their table."""
    report = sweep(ROOT / "experiments" / f"{name}.toml", RESULTS / name)
    if report.failures:
        raise RuntimeError(report.failures)
    return report


def publish_agents(name: str, report: Report, planner: Comparison) -> None:
    """Trained agents against the best known, ICE and the planner."""
    rows = []
    for row, results in zip(
        report.rows(), *(group.values() for group in report.groups().values()), strict=True
    ):
        objectives = np.array([result["scores"]["objective"] for result in results])
        rows.append(
            [
                row["policy"],
                with_interval(row["gap_to_best"], ".2%"),
                with_interval(row["ratio_to_ice"], ".3f"),
                ", ".join(f"{ratio:.3f}" for ratio in row["ratio_to_ice_by_seed"]),
                with_interval(
                    estimate(objectives / planner.scores["planner"]["objective"])._asdict(), ".3f"
                ),
            ]
        )
    put_table(
        PAGE,
        name,
        ["Agent", "Gap to best known", "Ratio to ICE", "By seed", "Ratio to planner"],
        rows,
    )


if __name__ == "__main__":
    comparisons = {}
    for suite in baselines.SUITES:
        if suite in sys.argv[1:] or not (RESULTS / f"{suite}.json").exists():
            scored(suite).save(RESULTS / f"{suite}.json")
        comparisons[suite] = Comparison.load(RESULTS / f"{suite}.json")
    tables = {suite: publish_suite(suite, comparison) for suite, comparison in comparisons.items()}
    publish_certificates()
    headline = map(
        label_of,
        ["planner", "pretrained:samples=64", "pretrained", "ice", "noncooperative", "greedy"],
    )
    lines = [[tables["default"][label][column] for column in (0, 1, 6, 7)] for label in headline]
    put_table(
        "README.md",
        "headline",
        ["Policy", "Above the optimum [95% interval]", "Evaluations", "ms"],
        lines,
    )
    agents = trained("agents")
    publish_agents("agents", agents, comparisons["default"])
    save_figure(agents.figure(), FIGURES / "agents.png")
    publish_agents("dynamic agents", trained("dynamic"), comparisons["dynamic"])
