"""Results as tables for a terminal."""

from __future__ import annotations

from typing import Any

from mec_env.text import Table, printable


def with_interval(estimate: dict[str, Any], form: str) -> str:
    """A value and, in brackets, its interval."""
    if estimate["value"] is None:
        return "infinite"
    shown = [format(round(x, 9) + 0.0, form) for x in estimate.values() if x is not None]
    return shown[0] if len(shown) == 1 else f"{shown[0]} [{shown[1]}, {shown[2]}]"


def marked(label: str, sees_future: Any) -> str:
    """A label that says so if its policy knew the whole trace."""
    return f"{label} (sees the future)" if sees_future else label


def how_played(played: dict[str, Any]) -> str:
    """`Solution.played` in words."""
    parts = [
        f"{played['view']} view",
        f"{played['action']} actions",
        f"{played['rounds']:.3g} round" + "s" * (played["rounds"] != 1),
        "all nodes at once" if played["at_once"] else "turn by turn",
        "normalised" if played["normalised"] else "not normalised",
    ]
    parts += ["behind wrappers"] * bool(played.get("wrapped"))
    return ", ".join(parts + ["with drawn actions"] * (not played.get("deterministic", True)))


def notes_on(rows: list[tuple[str, dict[str, Any]]]) -> list[str]:
    """The lines that belong under a table of labelled summaries."""
    notes = []
    if any(row.get("overloaded") for _, row in rows):
        notes.append("An overloaded service adds a penalty, not a real delay.")
    if any(row.get("exact_objective") for _, row in rows):
        notes.append("Pooled routing understates the cost on these links; see exact routing's.")
    for label, row in rows:
        if row.get("played"):
            notes.append(f"{label} was played so: {how_played(row['played'])}.")
        if row.get("outside_training"):
            notes.append(f"{label} is run outside what it learnt on: {row['outside_training']}.")
    return list(dict.fromkeys(map(printable, notes)))


def comparison_tables(title: str, summaries: dict[str, dict[str, Any]]) -> list[Table]:
    """The means; for the online task the regrets; and for a suite the gaps."""
    moving = any(row["loading_cost"] for row in summaries.values())
    columns = {
        "objective": ("total\ncost" if moving else "objective", "#.4g"),
        "exact_objective": ("with exact\nrouting", "#.4g"),
        "loading_cost": ("of which\nloading", "#.4g"),
        "response_time": ("response\ntime (s)", "#.4g"),
        "outsourced": ("outsourced\n(tasks/s)", ",.1f"),
        "overloaded": ("overloaded\ninstances", "d"),
        "ratio_to_ice": ("ratio to ICE\n[95% interval]", ".3f"),
        "evaluations": ("evaluations", ",.0f"),
        "seconds": ("time\n(s)", ".3f"),
    }
    for key in ("exact_objective", "loading_cost", "overloaded"):
        if not any(row.get(key) for row in summaries.values()):
            del columns[key]

    def table(title: str, shown: dict[str, tuple[str, str]], note: str) -> Table:
        rows = [
            [
                marked(label, row.get("sees_future")),
                *(_cell(row.get(key), form) for key, (_, form) in shown.items()),
            ]
            for label, row in summaries.items()
        ]
        return Table(
            title, ["policy", *(name for name, _ in shown.values())], rows, note, width=100
        )

    note = "\n".join(
        ["Means over the instances; lower is better.", *notes_on([*summaries.items()])]
    )
    if free := max(row["free_for_ice"] for row in summaries.values()):
        note += (
            f"\nICE costs 0 on {free} instances. There a ratio is 1 for a tie, or else infinite."
        )
    tables = [table(title, columns, note)]
    if any("regret" in row for row in summaries.values()):
        online = {
            "regret": ("regret", ".3f"),
            "relative_regret": ("as a share\nof hindsight's cost", ".1%"),
            "hit_ratio": ("edge hit\nratio", ".2%"),
            "loaded_gb": ("GB\nloaded", ",.0f"),
        }
        note = (
            "Regret is the total cost less hindsight's. A hit is a task that an edge node serves."
        )
        tables.append(table("Against hindsight [95% interval]", online, note))
    if any("gap_to_best" in row for row in summaries.values()):
        for key, name in (("best", "best known"), ("bound", "lower bound")):
            gaps = {
                f"gap_to_{key}": ("mean", ".2%"),
                f"gap_to_{key}_iqm": ("interquartile mean", ".2%"),
            }
            tables.append(table(f"Gap to the {name} [95% interval]", gaps, ""))
    return tables


def _cell(value: Any, form: str) -> str:
    if value is None:
        return "-"
    return with_interval(value, form) if isinstance(value, dict) else format(value, form)
