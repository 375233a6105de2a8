"""Tune the online baselines, train the agents, and write the tables of docs/online.md.

    python -m experiments.online [AZURE_INVOCATIONS_CSV]

Each stage keeps its result in experiments/results/online, and is skipped if that exists. Without
the Azure file, its stored results are published as they are.
"""

from __future__ import annotations

import functools
import itertools
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import baselines
from baselines import as_policy
from baselines.evaluation.comparison import Comparison, Scores, run_on
from baselines.evaluation.instances import held_out
from baselines.evaluation.plots import online_figure
from baselines.evaluation.statistics import estimate, ratios
from baselines.evaluation.tables import marked, with_interval
from experiments import features
from experiments.publish import FIGURES, RESULTS, put_table
from mec_env import PRESETS, Scenario
from mec_env.checks import Floats
from mec_env.files import read_json, write_json
from mec_env.importing import import_scenario
from mec_env.kernels.history import CLOCK, lag_table
from mec_env.rendering import save_figure

ID, PAGE, SEEDS = "EdgeCacheOnline-v0", "docs/online.md", (0, 1, 2)
SHARES = (0, 0.25, 0.5, 1, 2, 4)
MOST = (1, 2, 3, 4, 8)
# Each baseline, the options that it has while it is tuned, and the values that are tried.
GRIDS: dict[str, tuple[str, dict[str, Any], dict[str, Sequence[float]]]] = {
    "lru": ("lru", {}, {"most": MOST}),
    "lfu": ("lfu", {}, {"most": MOST, "memory": (0, 0.5, 0.8, 0.95, 1)}),
    "fixed": ("planner:fixed=true", {}, {"share": SHARES}),
    "ice": ("ice", {"iterations": 4000}, {"share": SHARES, "omega": (1e-6, 1e-4, 3e-4, 1e-3)}),
    "ice-tuned": ("ice-tuned", {"iterations": 4000}, {"share": SHARES}),
    "planner": ("planner", {"moves": 3000}, {"share": SHARES}),
    "forecast": (
        "forecast",
        {"moves": 3000},
        {
            "share": SHARES,
            "persistence": (0, 0.3, 0.5, 0.7, 0.9),
            "smoothing": (0, 0.3, 0.6),
            "harmonics": (0, 1, 2, 3),
            "ahead": (0, 0.15, 0.3),
        },
    ),
}
AZURE_PERIODS = (2, 5, 10, 15, 30, 60)  # minutes; timers start many of its functions
OTHERS = {"paper": "ice", "hindsight": "hindsight"}
DRAWN = ("lru", "fixed", "ice", "planner", "forecast", "hindsight")
WARM: dict[str, Any] = {"algo": "group-ppo", "init": "pretrained", "decay": 1.0}
AGENTS: dict[str, dict[str, dict[str, Any]]] = {
    "suite": {"agent": WARM | {"imitate": 1200, "steps": 150_000}},
    "azure": {"agent": WARM | {"imitate": 400, "steps": 100_000}},
}


def stored(name: str, make: Callable[[], Any]) -> Any:
    """A stage's result, from its file if there is one."""
    path = RESULTS / "online" / f"{name}.json"
    if not path.exists():
        write_json(path, {"format": 1, "result": make()}, indent=None)
    return read_json(path)["result"]


def spelt(policy: str, options: dict[str, Any]) -> str:
    """A policy with its options, as the command line takes it."""
    listed = ",".join(f"{key}={value:g}" for key, value in options.items())
    return policy + (":,"[":" in policy] + listed) * bool(options)


def tune(place: str, name: str, scenarios: list[Scenario]) -> dict[str, Any]:
    """Try all combinations; or where a budget makes that dear, one option after the other."""
    policy, budget, grid = GRIDS[name]
    if name == "forecast" and place == "azure":  # the trace is shorter than a day
        grid = {"period": AZURE_PERIODS, **grid}
    chosen: dict[str, float] = {}
    tried: dict[str, list[float]] = {}
    for keys in [[key] for key in grid] if budget else [list(grid)]:
        rows = itertools.product(*map(grid.__getitem__, keys))
        trials = [chosen | dict(zip(keys, row, strict=True)) for row in rows]
        labels = [spelt(policy, trial) for trial in trials]
        for label in labels:
            tried[label] = run_on(as_policy(label, **budget), scenarios, 0)["objective"]
        # The geometric mean, so that one overload does not decide.
        chosen = trials[np.argmin([np.log(tried[label]).mean() for label in labels])]
    print(spelt(policy, chosen), flush=True)
    return {"policy": spelt(policy, chosen), "chosen": chosen, "tried": tried}


def tuned(place: str, validation: Callable[[], list[Scenario]]) -> dict[str, dict[str, Any]]:
    """Every baseline's tuning on some validation instances."""
    once = functools.cache(validation)

    def one(name: str) -> Any:
        return stored(f"{place}_tuning_{name}", lambda: tune(place, name, once()))

    return {name: one(name) for name in GRIDS}


def trained(place: str, name: str, seed: int, options: dict[str, Any], on: list[Scenario]) -> Any:
    """Train one of `AGENTS`, and score it."""
    began = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        run = baselines.train(folder, env=ID, options=options, seed=seed, **AGENTS[place][name])
        seconds = time.process_time() - began
        return {"cpu_seconds": seconds, "scores": run_on(run.entrant(), on, seed)}


def contest(
    place: str, policies: dict[str, str], given: Callable[[], tuple[dict[str, Any], list[Scenario]]]
) -> dict[str, list[Scores]]:
    """Each baseline's scores, and each agent's for each seed. `given` has options and instances."""
    once = functools.cache(given)

    def baseline(policy: str) -> Scores:
        return run_on(as_policy(policy), once()[1], 0)

    def agent(name: str, seed: int) -> Any:
        return trained(place, name, seed, *once())

    results = {
        policy: [stored(f"{place}_{name}", functools.partial(baseline, policy))]
        for name, policy in policies.items()
    }
    for name in AGENTS[place]:
        runs = [
            stored(f"{place}_{name.replace(' ', '_')}_{seed}", functools.partial(agent, name, seed))
            for seed in SEEDS
        ]
        print(name, "trained in", [round(run["cpu_seconds"]) for run in runs], "CPU seconds")
        results[name] = [run["scores"] for run in runs]
    return results


def publish(place: str, policies: dict[str, str], results: dict[str, list[Scores]]) -> None:
    """A row for each policy, the cheapest first."""

    def values(label: str, key: str = "objective") -> Floats:
        return np.array([scores[key] for scores in results[label]], np.float64)

    def against(label: str, name: str) -> str:
        shares = ratios(values(label), values(policies[name])) - 1.0
        return with_interval(estimate(shares).to_dict(), "+.1%") if shares.any() else ""

    rows = [
        [
            f"**{label}**"
            if label in AGENTS[place]
            else marked(f"`{label}`", label == "hindsight"),
            f"{values(label).mean():.3f}",
            *(against(label, name) for name in ("planner", "forecast", "hindsight")),
            f"{values(label, 'hit_ratio').mean():.1%}",
            f"{values(label, 'loaded_gb').mean():,.0f}",
            f"{(1 - values(label, 'feasible')).sum(axis=1).mean():.2g}",
        ]
        for label in sorted(results, key=lambda label: values(label).mean())
    ]
    header = ["Policy", "Total cost", "Over the last-slot planner", "Over `forecast`"]
    header += ["Over `hindsight`", "Hit ratio", "GB loaded", "Overloaded"]
    notes = [
        f"By seed, **{name}** is at "
        + ", ".join(
            f"{x:+.1%}" for x in ratios(values(name), values(policies["planner"])).mean(1) - 1
        )
        + " of the last-slot planner."
        for name in AGENTS[place]
    ]
    put_table(PAGE, place, header, rows, "\n".join(notes))


def azure(path: str) -> Scenario:
    """The eight functions that are busiest in the training span, which also sets the scale."""
    early = import_scenario(trace=path).scenario.span("train")
    busiest = np.argsort(-early.record.sum(axis=(0, 1)))[:8]
    names = [early.service_names[service] for service in busiest]
    scenario = import_scenario(trace=path, services=names, core_mbps=640.0).scenario
    scale = PRESETS[ID]["arrival_rate"] / scenario.span("train").record.sum(axis=2).mean()
    return scenario.replace(trace=scale * scenario.record, online=True)


def main(path: str | None) -> None:
    """Do what has no result yet, and write the tables and the figure."""

    def trace() -> dict[str, Any]:
        if path is None:
            raise SystemExit("a result on the Azure trace is missing; name its invocations.csv")
        return {"scenario": azure(path)}

    lines = [row[:2] for table in (CLOCK, lag_table(24)) for row in features.rows(table)]
    put_table(PAGE, "history", ["Feature", "Value"], lines, labels=2)

    chosen = tuned("suite", lambda: held_out(ID, {}, "validation", 16, 0))
    policies = {name: one["policy"] for name, one in chosen.items()} | OTHERS
    policies["long"] = policies["planner"] + ",moves=50000"
    suite = [one.scenario for one in baselines.load_suite("online")]
    results = contest("suite", policies, lambda: ({}, suite))
    publish("suite", policies, results)
    shown = {name: results[policies[name]][0] for name in DRAWN} | {
        "agent, seed 0": results["agent"][0]
    }
    title = "Suite online: caching before the demand is known"
    save_figure(online_figure(Comparison(title, shown)), FIGURES / "online.png")

    chosen = tuned("azure", lambda: held_out(ID, trace(), "validation", 32, 0))
    policies = {name: one["policy"] for name, one in chosen.items()} | OTHERS
    results = contest("azure", policies, lambda: (trace(), held_out(ID, trace(), "test", 32, 0)))
    publish("azure", policies, results)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else None)
