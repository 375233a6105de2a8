"""The whole picture: the map, where each service is served, and the objective so far."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from mec_env.rendering.network import CLOUD_COLOUR, EDGE_COLOUR, draw_network, service_colours
from mec_env.rendering.style import plain
from mec_env.scenario import ScenarioLike
from mec_env.scheduling import Schedule, schedule
from mec_env.text import headline

_MOST_SERVICES = 32


def draw(
    scenario: ScenarioLike,
    cache: ArrayLike,
    title: str = "",
    *,
    acting: int | None = None,
    history: Mapping[int, float] | None = None,
    horizon: int = 0,
) -> Figure:
    """A figure of a placement. `history` is the objective by step, in an episode of `horizon`."""
    result = schedule(scenario, cache)
    figure = Figure(figsize=(12, 8), dpi=100)
    figure.suptitle(f"{plain(title)}{': ' * bool(title)}{headline(result)}", size=13)
    draw_network(figure.add_axes((0.0, 0.08, 0.62, 0.86)), result, np.asarray(cache) == 1, acting)
    bottom = 0.34 if history else 0.09
    _draw_services(figure.add_axes((0.73, bottom, 0.25, 0.89 - bottom)), result)
    if history:
        axes = figure.add_axes((0.73, 0.07, 0.25, 0.19))
        axes.plot(*zip(*sorted(history.items()), strict=True), ".-", color="black", clip_on=False)
        axes.set(xlim=(0, horizon), ylim=(0, None), xlabel="step", ylabel="objective")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_services(axes: Axes, result: Schedule) -> None:
    """Bars of each service's load. Their labels are the key to the map's tiles."""
    names, demand = result.scenario.service_names, result.scenario.arrivals.sum(axis=0)
    shown = np.sort(np.argsort(-demand, kind="stable")[:_MOST_SERVICES])
    rows, left = np.arange(len(shown)), np.zeros(len(shown))
    parts = [
        ("edge", result.edge_load.sum(axis=0), EDGE_COLOUR),
        ("cloud", result.cloud_load, CLOUD_COLOUR),
    ]
    for label, load, colour in parts + [("unserved", result.unserved, "black")] * (
        not result.feasible
    ):
        axes.barh(rows, load[shown], 0.7, left, color=colour, label=label)
        left += load[shown]
    labels = [str(s) if names[s] == f"s{s}" else f"{s} {plain(names[s], 12)}" for s in shown]
    axes.set_yticks(rows, labels, size=10 if len(shown) <= 16 else 7)
    for service, tick in zip(shown, axes.get_yticklabels(), strict=True):
        tile, ink = service_colours(service)
        tick.set(
            color=ink, bbox={"facecolor": tile, "linewidth": 0, "pad": 3 if len(shown) <= 16 else 1}
        )
    busiest = f" (the {len(shown)} busiest)" * (len(shown) < len(names))
    axes.set(xlabel=f"tasks/s by service{busiest}", ylim=(len(shown) - 0.4, -0.6))
    axes.set_xlim(0, 1.05 * max(demand.max(), 1e-9))
    axes.tick_params(axis="y", length=0, pad=8)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=9)
