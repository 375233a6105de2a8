"""The paper's three studies on EdgeCachePaper-v0, and the fit of that id, for docs/paper.md.

python -m experiments.paper [rates] [connectivity] [convergence] [fit]

With no names it does all four. The fit takes about two minutes, and the rest half a minute.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from matplotlib.axes import Axes

import baselines
from baselines.evaluation.instances import held_out
from baselines.evaluation.plot_style import legend, line_styles, paper_figure
from baselines.evaluation.statistics import estimate
from baselines.evaluation.tables import with_interval
from experiments.publish import FIGURES, put_table
from mec_env.checks import Floats
from mec_env.rendering import save_figure

ID, PAGE, INSTANCES = "EdgeCachePaper-v0", "docs/paper.md", 100
RATES = list(range(50, 121, 10))
POLICIES = {"ice": "ice", "Non-cooperation": "noncooperative", "Greedy": "greedy"}

# All published values were read by eye from the paper's plots. Objectives are in thousandths.
PUBLISHED_BY_RATE = {
    "ice": [16.88, 17.01, 17.43, 17.73, 18.23, 18.29, 18.31, 19.49],
    "Non-cooperation": [17.02, 17.21, 17.71, 18.09, 18.63, 18.70, 18.80, 20.29],
    "Greedy": [17.29, 17.46, 18.07, 18.52, 19.36, 19.49, 19.56, 22.10],
}
PUBLISHED_ENDS = {"response_time": (0.0127, 0.0153), "outsourced": (520, 1420)}  # ICE's, by rate
PUBLISHED_BY_OMEGA = {1e-2: (22, 24), 1e-3: (20.3,), 1e-4: (19.9,), 1e-5: (19.9,), 1e-6: (19.9,)}
PUBLISHED_BY_TOPOLOGY = {"full": 31.9, "clusters": 32.8, "none": 34.5}

# The id, its neighbours in each fitted value, and the id with each of its four changes undone.
FIT: dict[str, dict[str, Any]] = {
    f"`{ID}`": {},
    "Core link 120 Mbps": {"core_mbps": 120},
    "Core link 130 Mbps": {"core_mbps": 130},
    "Core link 160 Mbps, as in the paper's table": {"core_mbps": 160},
    "LAN delay 0.1 ms": {"lan_delay_s": 1e-4},
    "LAN delay 1 to 5 ms": {"lan_delay_s": (0.001, 0.005)},
    "Each node with its own ranking": {"shared_popularity": False},
    '`outsourcing="traffic"`': {"outsourcing": "traffic"},
}


def by_rate(split: str, **options: Any) -> baselines.ParameterStudy:
    """The paper's three policies at its eight arrival rates."""
    vary = {"arrival_rate": RATES}
    return baselines.compare(
        POLICIES, env_id=ID, instances=INSTANCES, split=split, vary=vary, **options
    )


def thousandths(comparison: baselines.Comparison, label: str = "ice") -> Floats:
    """A policy's objectives, in the unit of the tables."""
    return np.asarray(1000 * np.array(comparison.scores[label]["objective"]))


def cell(values: Any, form: str = ".1f") -> str:
    """A mean with its interval."""
    return with_interval(estimate(values).to_dict(), form)


def row_against(ours: Floats, published: float, base: Floats, published_base: float) -> list[str]:
    """An objective beside the published one, and how far each is over that of a base case."""
    cells = [f"{published:.1f}", cell(ours), f"{ours.mean() / published - 1:+.1%}"]
    if np.array_equal(ours, base):
        return [*cells, "", ""]
    return [*cells, f"{published / published_base - 1:.1%}", cell(ours / base - 1, ".1%")]


def draw_published(axes: Axes, x: Any, y: Any, style: dict[str, Any]) -> Any:
    """Published points, as filled markers of the colour and shape that our line has."""
    shape = {key: style[key] for key in ("color", "marker")}
    return axes.plot(x, y, linestyle="none", markersize=3.5, zorder=3, **shape)[0]


def rates() -> None:
    """Objective, response time and outsourced traffic against the arrival rate."""
    study = by_rate("test")
    figure = study.figure(columns=2)
    objective, *others = figure.axes
    for values, style in zip(PUBLISHED_BY_RATE.values(), line_styles(), strict=False):
        draw_published(objective, RATES, np.divide(values, 1000), style)
    for axes, ends in zip(others, PUBLISHED_ENDS.values(), strict=True):
        draw_published(axes, [RATES[0], RATES[-1]], ends, next(line_styles()))
    figure.legends[0].texts[0].set_text("ICE")
    note = "Lines: our means, with 95% intervals. Filled markers: published."
    figure.legends[0].get_title().set_text(note)
    save_figure(figure, FIGURES / "paper_rates.png")

    rows = []
    for index in map(RATES.index, (50, 100, 120)):
        point, base = study.points[index], PUBLISHED_BY_RATE["ice"][index]
        for label, published in PUBLISHED_BY_RATE.items():
            cells = row_against(
                thousandths(point, label), published[index], thousandths(point), base
            )
            rows.append([str(RATES[index]), label.replace("ice", "ICE"), *cells])
    header = ["Rate", "Policy", "Published", "Ours", "Error", "Over ICE: published", "Ours"]
    put_table(PAGE, "rates", header, rows, labels=2)

    rows = []
    for measure, name, unit in (
        ("response_time", "Response time (ms)", 1000),
        ("outsourced", "Outsourced (tasks/s)", 1),
    ):
        for index, value in zip((0, -1), PUBLISHED_ENDS[measure], strict=True):
            ours = unit * np.array(study.points[index].scores["ice"][measure])
            error = f"{ours.mean() / (unit * value) - 1:+.0%}"
            form = ".1f" if unit > 1 else ".0f"
            rows.append([name, str(RATES[index]), f"{unit * value:g}", cell(ours, form), error])
    put_table(PAGE, "parts", ["ICE's", "Rate", "Published", "Ours", "Error"], rows, labels=2)


def connectivity() -> None:
    """ICE's objective by topology."""
    options: dict[str, Any] = {"env_id": ID, "instances": INSTANCES, "outsourcing_weight": 3e-3}
    study = baselines.compare("ice", vary={"topology": PUBLISHED_BY_TOPOLOGY.keys()}, **options)
    ours = dict(zip(study.values, map(thousandths, study.points), strict=True))
    with paper_figure(1, 2.0) as figure:
        axes, style = figure.subplots(), next(line_styles())
        mean, low, high = np.array([estimate(values) for values in ours.values()]).T
        bars = axes.errorbar(list(ours), mean, (mean - low, high - mean), **style)
        dots = draw_published(axes, list(ours), list(PUBLISHED_BY_TOPOLOGY.values()), style)
        axes.set(xlabel="topology", ylabel="ICE's objective\n(thousandths)")
        legend(figure, {"our mean, with its 95% interval": bars, "published": dots})
    save_figure(figure, FIGURES / "paper_connectivity.png")

    base = ours["full"], PUBLISHED_BY_TOPOLOGY["full"]
    rows = [
        [name, *row_against(ours[name], value, *base)]
        for name, value in PUBLISHED_BY_TOPOLOGY.items()
    ]
    exact = thousandths(baselines.compare("ice", topology="clusters", routing="exact", **options))
    rise = ours["none"].mean() / ours["full"].mean() - 1
    note = f"As a ratio of the two means, `none` costs {rise:.1%} more than `full`.\n"
    note += "With [exact routing](routing.md), clusters cost "
    note += f"{cell(exact / ours['full'] - 1, '.1%')} more."
    header = ["Topology", "Published", "Ours", "Error", "Over `full`: published", "Ours"]
    put_table(PAGE, "connectivity", header, rows, note)


def convergence() -> None:
    """The objective of ICE's chain by iteration, for each omega. `compare` keeps no such trace."""
    scenarios = held_out(ID, {}, "test", INSTANCES, 0)
    ends, lines = {}, {}
    with paper_figure(1, 2.4) as figure:
        axes = figure.subplots()
        for place, (omega, style) in enumerate(
            zip(PUBLISHED_BY_OMEGA, line_styles(), strict=False)
        ):
            runs = [baselines.solve("ice", one, i, omega=omega) for i, one in enumerate(scenarios)]
            traces = 1000 * np.array([run.trace for run in runs])
            ends[omega] = traces[:, -1000:].mean(axis=1)
            (lines[f"omega = {omega:g}"],) = axes.plot(
                traces.mean(axis=0), markevery=(500 + 200 * place, 1000), **style
            )
            published = PUBLISHED_BY_OMEGA[omega]
            draw_published(axes, [8300 + 200 * place] * len(published), published, style)
        axes.set(xlabel="iteration", ylabel="objective (thousandths)", ylim=(18, 30))
        legend(figure, lines, "Lines: our means. Filled markers: published ends.")
    save_figure(figure, FIGURES / "paper_convergence.png")

    rows, (base,) = [], PUBLISHED_BY_OMEGA[1e-6]
    for omega, published in PUBLISHED_BY_OMEGA.items():
        rises = " to ".join(f"{value / base - 1:.0%}" for value in published)
        over = [rises, cell(ends[omega] / ends[1e-6] - 1, ".1%")] if omega > 1e-6 else ["", ""]
        rows.append([f"{omega:g}", " to ".join(map(str, published)), cell(ends[omega]), *over])
    header = ["omega", "Published", "Ours", "Over 1e-06: published", "Ours"]
    put_table(PAGE, "convergence", header, rows)


def fit() -> None:
    """How near each setting comes to the published rate study, on the validation split."""
    rows, published = [], np.array(list(PUBLISHED_BY_RATE.values()))
    for name, options in FIT.items():
        points = by_rate("validation", **options).points
        ours = np.array([[thousandths(one, label).mean() for one in points] for label in POLICIES])
        error = np.sqrt(np.mean((ours / published - 1) ** 2))
        rises = [points[-1].ratio(label).mean() - 1 for label in list(POLICIES)[1:]]
        rows.append([name, f"{error:.1%}", f"{ours[0, -1]:.1f}", *(f"{x:.1%}" for x in rises)])
    ice, *others = published[:, -1]
    rows.insert(0, ["Published", "", f"{ice:.1f}", *(f"{x / ice - 1:.1%}" for x in others)])
    header = ["Setting", "RMS error", "ICE at 120", "Non-cooperation over it", "Greedy over it"]
    put_table(PAGE, "fit", header, rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rates, connectivity, convergence, fit)}
    for name in sys.argv[1:] or parts:
        parts[name]()
