"""Results as tables for a terminal."""

from __future__ import annotations

from typing import Any

from mec_env.text import Table


def with_interval(estimate: dict[str, Any], form: str) -> str:
    """A value and, in brackets, its interval."""
    shown = [format(round(x, 9) + 0.0, form) for x in estimate.values() if x is not None]
    return shown[0] if len(shown) == 1 else f"{shown[0]} [{shown[1]}, {shown[2]}]"


def comparison_tables(title: str, summaries: dict[str, dict[str, Any]]) -> list[Table]:
    """The means, and for a suite the gaps."""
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
            [label, *(_cell(row.get(key), form) for key, (_, form) in shown.items())]
            for label, row in summaries.items()
        ]
        return Table(title, ["policy", *(name for name, _ in shown.values())], rows, note)

    note = "Means over the instances; lower is better."
    if "overloaded" in columns:
        note += " An overloaded service adds a penalty, not a real delay."
    tables = [table(title, columns, note)]
    if any("gap_to_best" in row for row in summaries.values()):
        gaps = {
            f"gap_to_{key}{suffix}": (f"to {name}:\n{statistic}", ".2%")
            for key, name in (("best", "best known"), ("bound", "lower bound"))
            for suffix, statistic in (("", "mean"), ("_iqm", "interquartile mean"))
        }
        tables.append(table("Gaps [95% interval]", gaps, ""))
    return tables


def _cell(value: Any, form: str) -> str:
    if value is None:
        return "-"
    return with_interval(value, form) if isinstance(value, dict) else format(value, form)
