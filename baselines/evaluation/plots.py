"""Results as plots."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from baselines.evaluation.comparison import Comparison
from baselines.evaluation.statistics import estimate
from baselines.evaluation.tables import marked
from baselines.registry import HINDSIGHT
from mec_env.checks import Floats
from mec_env.rendering import COLOURS, plain


def line_styles() -> Iterator[dict[str, Any]]:
    """Colours that colour-blind readers can tell apart, and then the same with other dashes."""
    for dashes, colour in itertools.cycle(itertools.product(("-", "--", ":"), COLOURS)):
        yield {"color": colour, "linestyle": dashes}


def legend(axes: Axes, lines: list[Any], labels: list[str]) -> None:
    """A legend beside the axes. Labels go in last, or one that begins with "_" could be dropped."""
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    drawn = axes.legend(lines, ["-"] * len(lines), fontsize="small", **place)
    for text, label in zip(drawn.get_texts(), labels, strict=True):
        text.set_text(plain(label))


def log_ticks(axis: Any, low: float, high: float) -> None:
    """Label a logarithmic axis with plain numbers."""
    steps = (1.0,) if high > 100 * low else (1.0, 2.0, 5.0)
    if high > 5 * low:
        axis.set_major_locator(LogLocator(subs=steps))
    else:
        axis.set_major_locator(MaxNLocator(6))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def draw_ratios(axes: Axes, samples: Mapping[str, Floats]) -> None:
    """A row for each policy: its ratio on each instance, and their mean with its interval."""
    for row, values in enumerate(samples.values()):
        spread = np.linspace(-0.2, 0.2, values.size + 2)[1:-1]
        axes.plot(values.ravel(), row + spread, ".", color=COLOURS[0], alpha=0.3, markeredgewidth=0)
        mean, low, high = estimate(values)
        low = max(low or mean, values.min() / 2)  # a logarithmic axis has no place for 0
        axes.plot([low, high or mean], [row, row], color="black", linewidth=2)
        axes.plot(mean, row, "D", color="black", markersize=4)
    axes.axvline(1.0, color="grey", linewidth=1, zorder=0)
    axes.set_yticks(range(len(samples)), [plain(label) for label in samples])
    axes.set(xscale="log", ylim=(len(samples) - 0.5, -0.5))
    axes.set_xlabel(
        "objective over ICE's (lower is better)\ndots: instances; bar: mean, 95% interval"
    )
    log_ticks(axes.xaxis, *axes.get_xlim())


def draw_profile(axes: Axes, samples: Mapping[str, Floats]) -> None:
    """A performance profile: the share of instances that each policy solves within a gap."""
    widest = (
        max(
            1.0,
            *(
                100 * (values.max(initial=1, where=values < np.inf) - 1)
                for values in samples.values()
            ),
        )
        * 1.5
    )
    lines = []
    for values, style in zip(samples.values(), line_styles(), strict=False):
        gaps = np.sort(np.maximum(100 * (values - 1), 0.0))
        shares = np.arange(len(gaps) + 1) / len(gaps)
        lines += axes.step([0, *gaps, widest], [*shares, 1], where="post", **style)
    axes.set_xscale("symlog", linthresh=1.0)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}%"))
    axes.set(
        xlim=(-0.05, widest), xlabel="gap to the best known", ylabel="share of instances within it"
    )
    legend(axes, lines, list(samples))


def _mean_by_slot(costs: list[list[float]]) -> Floats:
    """Over the instances that last so long."""
    slots = itertools.zip_longest(*costs, fillvalue=np.nan)
    return np.asarray(np.nanmean(list(slots), axis=1))


def _shown(comparison: Comparison) -> dict[str, str]:
    scores = comparison.scores
    return {label: marked(label, any(scores[label].get("sees_future", ()))) for label in scores}


def online_figure(comparison: Comparison) -> Figure:
    """Each slot's cost, and the regret as it adds up."""
    costs = {label: _mean_by_slot(one["costs"]) for label, one in comparison.scores.items()}
    figure = Figure(figsize=(13, max(4.2, 1.5 + 0.25 * len(costs))), layout="constrained")
    figure.suptitle(plain(comparison.title, 90))
    (left, right), lines = figure.subplots(1, 2), []
    for (label, cost), style in zip(costs.items(), line_styles(), strict=False):
        style |= {"color": "black", "linestyle": "--"} if label == HINDSIGHT else {}
        style["marker"] = "." if len(cost) < 25 else ""
        left.plot(cost, **style)
        lines += right.plot(np.cumsum(cost - costs[HINDSIGHT]), **style)
    left.set(xlabel="slot", ylabel="cost of the slot, with loading (mean)")
    right.set(xlabel="slot", ylabel="regret so far (mean)")
    if min(cost.min() for cost in costs.values()) > 0:
        left.set_yscale("log")
        log_ticks(left.yaxis, *left.get_ylim())
        linear = 0.2 * costs[HINDSIGHT].sum()
        right.set_yscale("symlog", linthresh=linear, linscale=2.0)
        right.set_ylabel(f"regret so far (mean); logarithmic above {linear:.2g}")
        right.yaxis.set_major_locator(_regret_ticks(right, linear))
        right.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    for axes in (left, right):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(right, lines, list(_shown(comparison).values()))
    return figure


def _regret_ticks(axes: Axes, linear: float) -> FixedLocator:
    """Even ticks where the axis is linear, and 1, 2, 5 beyond."""
    top = axes.get_ylim()[1]
    near = MaxNLocator(4).tick_values(0.0, min(linear, top))
    far = LogLocator(subs=(1.0, 2.0, 5.0)).tick_values(linear, max(top, 2 * linear))
    return FixedLocator([*near, *(tick for tick in far if tick > 1.2 * max(near))])


def comparison_figure(comparison: Comparison) -> Figure:
    """The ratios to ICE, and for a suite the performance profile; online, the cost over time."""
    if comparison.online:
        return online_figure(comparison)
    labels, best = _shown(comparison), comparison.best
    size = 7.5 if best is None else 13, max(3.5, 1.5 + 0.4 * len(labels))
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(plain(comparison.title, 90))
    panels = figure.subplots(1, 1 if best is None else 2, squeeze=False)[0]
    draw_ratios(panels[0], {labels[key]: comparison.ratio(key) for key in labels})
    if best is not None:
        draw_profile(panels[1], {labels[key]: comparison.ratio(key, best) for key in labels})
    return figure
