"""A sweep's table and plot."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from baselines.evaluation.comparison import remarks_on
from baselines.evaluation.plots import draw_ratios, legend, line_styles, log_ticks
from baselines.evaluation.statistics import Estimate, estimate, ratios
from baselines.evaluation.tables import marked, notes_on, with_interval
from baselines.sweep.grid import FORMAT, Job
from baselines.sweep.inputs import code_digest
from mec_env.checks import Floats
from mec_env.rendering import plain
from mec_env.text import Table, as_text, printable

Results = list[dict[str, Any]]  # of one policy on one environment, a result for each seed


def _ratios(results: Results, reference: str) -> Floats:
    """(seeds, instances)."""
    return np.array(
        [ratios(result["scores"]["objective"], result[reference]) for result in results]
    )


def _joined(results: Results) -> dict[str, list[Any]]:
    """The scores of all seeds, end to end."""
    keys = set.intersection(*(set(result["scores"]) for result in results))
    return {key: [one for result in results for one in result["scores"][key] or ()] for key in keys}


@dataclasses.dataclass(frozen=True)
class Report:
    """Finished jobs with their results, failed ones with their causes, and how many ran now."""

    results: list[tuple[Job, dict[str, Any]]]
    failures: dict[str, str]
    ran: int

    def groups(self) -> dict[str, dict[str, Results]]:
        """Results by environment and policy, in the grid's order."""
        groups: dict[str, dict[str, Results]] = {}
        for job, result in self.results:
            scores = result["scores"]
            where = job.environment + " (online)" * (
                "costs" in scores and "online" not in job.environment.lower()
            )
            label = marked(job.label, any(scores.get("sees_future", ())))
            groups.setdefault(where, {}).setdefault(label, []).append(result)
        return groups

    def rows(self) -> list[dict[str, Any]]:
        """A summary of each policy on each environment. Intervals cover seeds and instances."""
        return [
            {
                "environment": environment,
                "policy": label,
                "seeds": len(results),
                "objective": float(np.mean([result["scores"]["objective"] for result in results])),
                "ratio_to_ice": estimate(_ratios(results, "ice")).to_dict(),
                "ratio_to_ice_by_seed": [
                    Estimate(mean, None, None).to_dict()["value"]
                    for mean in _ratios(results, "ice").mean(axis=1).tolist()
                ],
                "gap_to_best": estimate(_ratios(results, "best") - 1).to_dict()
                if "best" in results[0]
                else None,
                "other_version": any(result.get("code") != code_digest() for result in results),
            }
            | remarks_on(_joined(results))
            for environment, policies in self.groups().items()
            for label, results in policies.items()
        ]

    def to_dict(self) -> dict[str, Any]:
        """The summary as JSON values."""
        return {"format": FORMAT, "rows": self.rows(), "failures": self.failures, "ran": self.ran}

    def table(self) -> Table:
        """The summary as a table."""
        header = [
            "environment",
            "policy",
            "seeds",
            "objective",
            "ratio to ICE",
            "worst seed",
            "gap to best known",
        ]
        summaries = self.rows()
        rows = [
            [
                row["environment"],
                row["policy"],
                str(row["seeds"]),
                f"{row['objective']:#.4g}",
                with_interval(row["ratio_to_ice"], ".3f"),
                "infinite"
                if None in (by_seed := row["ratio_to_ice_by_seed"])
                else f"{max(by_seed):.3f}",
                with_interval(row["gap_to_best"], ".2%") if row["gap_to_best"] else "-",
            ]
            for row in summaries
        ]
        for key, name, form in (
            ("exact_objective", "with exact routing", "#.4g"),
            ("overloaded", "overloaded results", "d"),
        ):
            if any(row.get(key) for row in summaries):
                header.append(name)
                for cells, row in zip(rows, summaries, strict=True):
                    cells.append(format(row[key], form) if key in row else "-")
        title = f"Jobs: {len(self.results)} done ({self.ran} just now), {len(self.failures)} failed"
        note = "Means with 95% intervals; lower is better."
        if any(row[2] == "1" for row in rows):
            note += " With one seed, an interval says nothing of other seeds."
        notes = [note, *notes_on([(f"{r['policy']} on {r['environment']}", r) for r in summaries])]
        if older := dict.fromkeys(row["policy"] for row in summaries if row["other_version"]):
            notes.append(printable(f"Made by another version of mec-env: {', '.join(older)}."))
        return Table(title, header, rows, "\n".join(notes), labels=2)

    def __str__(self) -> str:
        failed = [printable(f"FAILED {job}: {cause}") for job, cause in self.failures.items()]
        return "\n".join([as_text([self.table()]), *failed])

    def figure(self) -> Figure:
        """For each environment the ratios to ICE, and the learning curves of what was trained."""
        groups, trained = self.groups(), any("curves" in result for _, result in self.results)
        heights = [max(3.5 * trained, 1.6 + 0.4 * len(policies)) for policies in groups.values()]
        figure = Figure(figsize=(14 if trained else 8, sum(heights)), layout="constrained")
        panels = figure.subplots(len(groups), 1 + trained, squeeze=False, height_ratios=heights)
        for row, (environment, policies) in zip(panels, groups.items(), strict=True):
            draw_ratios(row[0], {label: _ratios(found, "ice") for label, found in policies.items()})
            row[0].set_title(plain(environment))
            if trained:
                _draw_curves(
                    row[1],
                    {label: found for label, found in policies.items() if "curves" in found[0]},
                )
        return figure


def _draw_curves(axes: Axes, policies: dict[str, Results]) -> None:
    lines: list[Any] = []
    tuned = None
    for results, style in zip(policies.values(), line_styles(), strict=False):
        curves = [result["curves"] for result in results]
        steps = [point["step"] for point in curves[0]["agent"]]
        values = np.array(
            [
                ratios(
                    [point["objective"] for point in curve["agent"]],
                    [curve["references"]["ice"]["objective"]],
                )
                for curve in curves
            ]
        )
        if "ice-tuned" in (references := curves[0]["references"]):
            tuned = ratios(references["ice-tuned"]["objective"], references["ice"]["objective"])
        lines += axes.plot(steps, values.mean(axis=0), marker=".", **style)
        axes.fill_between(
            steps, values.min(axis=0), values.max(axis=0), color=style["color"], alpha=0.2, lw=0
        )
    ends = [(line.get_xdata()[-1], line.get_ydata()[-1]) for line in lines]
    labels = list(policies)
    axes.axhline(1.0, color="grey", linewidth=1, zorder=0)
    if tuned is not None:
        lines.append(
            axes.axhline(float(tuned), color="grey", linewidth=1, linestyle="--", zorder=0)
        )
        labels.append("ice-tuned")
    axes.set(
        yscale="log",
        xlabel="training steps (band: best to worst seed)",
        ylabel="validation objective over ICE's",
    )
    if ends and np.isfinite(ends).all():
        (shortest, _), (longest, worst) = np.min(ends, axis=0), np.max(ends, axis=0)
        axes.set_ylim(top=min(axes.get_ylim()[1], 1.4 * max(worst, 1.0)))  # show where they end
        axes.set_ylim(bottom=0.97 * axes.dataLim.ymin)
        if longest > 5 * shortest > 0:
            axes.set_xscale("log", nonpositive="mask")
    log_ticks(axes.yaxis, *axes.get_ylim())
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    legend(axes, lines, labels)
