"""The paper's three studies under both outsourcing forms, for docs/paper.md.

python -m experiments.paper
"""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import baselines
from baselines.evaluation.instances import held_out
from baselines.evaluation.plots import line_styles
from baselines.evaluation.statistics import Estimate, estimate
from baselines.evaluation.tables import with_interval
from experiments.publish import FIGURES, put_table
from mec_env.rendering.style import COLOURS, save_figure

INSTANCES = 100
FORMS = ("share", "traffic")
RATES = list(range(50, 121, 10))
NAMES = {"ice": "ICE", "noncooperative": "Non-cooperation", "greedy": "Greedy"}
# Objectives in thousandths, read by eye from the paper's plots. They are shown, never fitted.
PUBLISHED_BY_RATE = {
    "ice": [16.88, 17.01, 17.43, 17.73, 18.23, 18.29, 18.31, 19.49],
    "noncooperative": [17.02, 17.21, 17.71, 18.09, 18.63, 18.70, 18.80, 20.29],
    "greedy": [17.29, 17.46, 18.07, 18.52, 19.36, 19.49, 19.56, 22.10],
}
PUBLISHED_BY_OMEGA = {1e-2: "22 to 24", 1e-3: "20.3", 1e-4: "19.9", 1e-5: "19.9", 1e-6: "19.9"}
TOPOLOGIES: dict[str, tuple[dict[str, str], str]] = {
    "full": ({}, "31.9"),
    "clusters, pooled": ({"topology": "clusters"}, "32.8"),
    "clusters, exact": ({"topology": "clusters", "routing": "exact"}, ""),
    "none": ({"topology": "none"}, "34.5"),
}


def solved(policy: str, **options: Any) -> list[baselines.Solution]:
    """A policy's solutions of the test split's first instances."""
    scenarios = held_out("EdgeCache-v0", options, "test", INSTANCES, 0)
    return [baselines.solve(policy, scenario, seed) for seed, scenario in enumerate(scenarios)]


def median(values: Any) -> Estimate:
    """Medians, since the penalty of one overloaded instance would swamp a mean."""
    return estimate(values, np.median)


def cell(values: Any, form: str = ".1f") -> str:
    """A median with its interval."""
    return with_interval(median(values)._asdict(), form)


def thousandths(solutions: list[baselines.Solution]) -> Any:
    """The objectives, in the unit of the tables."""
    return 1000 * np.array([solution.objective for solution in solutions])


def band(axes: Axes, x: Any, estimates: list[Estimate], **style: Any) -> None:
    """A line with its intervals."""
    middle, low, high = np.array(estimates, np.float64).T
    axes.plot(x, middle, **style)
    axes.fill_between(x, low, high, color=style["color"], alpha=0.2, linewidth=0)


def arrival_rates() -> None:
    """Objective, response time and traffic against the arrival rate."""
    figure, rows = Figure(figsize=(13, 7.5), layout="constrained"), []
    measures = {
        "objective": "objective",
        "response_time": "response time (s), summed over services",
        "outsourced": "outsourced tasks/s",
    }
    panels = figure.subplots(2, 3, sharex=True)
    for (policy, name), colour, marker in zip(NAMES.items(), COLOURS, "os^", strict=False):
        runs = {
            form: [solved(policy, outsourcing=form, arrival_rate=rate) for rate in RATES]
            for form in FORMS
        }
        for form, line in zip(FORMS, panels, strict=True):
            for (key, label), axes in zip(measures.items(), line, strict=True):
                points = [median([getattr(one, key) for one in found]) for found in runs[form]]
                band(axes, RATES, points, color=colour, marker=marker, markersize=4, label=name)
                axes.set(
                    title=f'outsourcing="{form}"',
                    ylabel=label,
                    xlabel="mean arrival rate (tasks/s a node)",
                )
            published = np.array(PUBLISHED_BY_RATE[policy]) / 1000
            line[0].plot(RATES, published, "--", color=colour, label=f"{name}, published")
        for index in (0, 5, 7):
            ours = (cell(thousandths(runs[form][index])) for form in FORMS)
            rows.append(
                [f"{name}, rate {RATES[index]}", f"{PUBLISHED_BY_RATE[policy][index]:.2f}", *ours]
            )
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=6,
        frameon=False,
    )
    save_figure(figure, FIGURES / "paper_rates.png")
    put_table("docs/paper.md", "rates", ["Policy", "Published", *FORMS], rows)


def convergence() -> None:
    """The chain's objective by iteration, for each omega."""
    figure = Figure(figsize=(12, 4.5), layout="constrained")
    rows = {omega: [f"{omega:g}", published] for omega, published in PUBLISHED_BY_OMEGA.items()}
    shown = np.arange(49, 8000, 150)
    for form, axes in zip(FORMS, figure.subplots(1, 2), strict=True):
        runs = [solved(f"ice:omega={omega}", outsourcing=form) for omega in rows]
        best = np.min([[one.objective for one in found] for found in runs], axis=0)
        for omega, found, style in zip(rows, runs, line_styles(), strict=False):
            traces = np.array([one.trace for one in found])
            points = [median(100 * (column / best - 1)) for column in traces[:, shown].T]
            band(axes, shown + 1, points, label=f"omega = {omega:g}", **style)
            rows[omega].append(cell(1000 * traces[:, -1000:].mean(axis=1)))
        label = "the chain above the instance's best found (%)"
        axes.set(title=f'outsourcing="{form}"', xlabel="iteration", ylabel=label, ylim=(0, None))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    save_figure(figure, FIGURES / "paper_convergence.png")
    put_table("docs/paper.md", "convergence", ["omega", "Published", *FORMS], list(rows.values()))


def connectivity() -> None:
    """ICE's objective by topology, and its rise over the same instance with all nodes linked."""
    rows = {name: [name, published] for name, (_, published) in TOPOLOGIES.items()}
    for form in FORMS:
        found = {
            name: thousandths(solved("ice", outsourcing=form, outsourcing_weight=3e-3, **options))
            for name, (options, _) in TOPOLOGIES.items()
        }
        for name, values in found.items():
            rows[name] += [cell(values), cell(values / found["full"] - 1, ".1%") * (name != "full")]
    header = ["Links", "Published", *(text for form in FORMS for text in (form, "over full"))]
    put_table("docs/paper.md", "connectivity", header, list(rows.values()))


if __name__ == "__main__":
    arrival_rates()
    convergence()
    connectivity()
