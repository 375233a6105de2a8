"""Tables and schedules as plain text."""

from __future__ import annotations

import io
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from mec_env.checks import Flags
from mec_env.scheduling import Flows, Schedule

_MOST_FLOWS = 20
_RULE = box.Box("    \n    \n -- \n" + "    \n" * 5, ascii=True)  # dashes under the header


class Table(NamedTuple):
    """Cells of plain text. The first `labels` columns are names, and the others numbers."""

    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""
    labels: int = 1
    width: int | None = None  # the first column is folded to fit this, as far as it can be


def printable(text: str) -> str:
    """Text with control characters spelt out, so that a name cannot steer a terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def as_text(tables: Sequence[Table]) -> str:
    """Aligned columns, as wide as they need to be: a number is never cut short."""
    parts = []
    for table in tables:
        grid = RichTable(box=_RULE, show_edge=False, pad_edge=False, collapse_padding=True)
        for index, name in enumerate(table.header):
            grid.add_column(Text(name), justify="left" if index < table.labels else "right")
        for row in table.rows:
            grid.add_row(*(Text(printable(cell)) for cell in row))
        console = Console(file=(out := io.StringIO()), width=100_000, color_system=None)
        if table.width and (over := console.measure(grid).maximum - table.width) > 0:
            longest = max(cell_len(printable(row[0])) for row in table.rows)
            grid.columns[0].max_width, grid.columns[0].overflow = max(longest - over, 14), "fold"
        console.print(grid)
        lines = [printable(table.title), *out.getvalue().splitlines(), table.note]
        parts.append("\n".join(line.rstrip() for line in lines if line))
    return "\n\n".join(parts)


def schedule_tables(result: Schedule, cache: Flags, acting: int | None = None) -> list[Table]:
    """What each node caches and serves, what each service costs, and the largest flows."""
    scenario = result.scenario
    nodes, services = scenario.node_names, scenario.service_names
    used, busy = cache @ scenario.service_storage_gb, result.cpu_share
    node_rows = [
        [
            name + " <- acts" * (node == acting),
            ", ".join(
                f"{services[s]} ({result.edge_load[node, s]:.1f})" for s in np.flatnonzero(row)
            )
            or "-",
            f"{used[node]:.0f} of {scenario.node_storage_gb[node]:.0f}",
            f"{busy[node]:.0%}",
        ]
        for node, (name, row) in enumerate(zip(nodes, cache, strict=True))
    ]
    loads = {
        "demand": scenario.arrivals.sum(axis=0),
        "at the edge": result.edge_load.sum(axis=0),
        "to the cloud": result.cloud_load,
    } | ({} if result.feasible else {"unserved": result.unserved})
    service_rows = [
        [name, *(f"{load[s]:.1f}" for load in loads.values()), f"{result.cost[s]:#.4g}"]
        for s, name in enumerate(services)
    ]
    node_header = ["node", "caches (tasks/s served)", "storage (GB)", "CPU busy"]
    tables = [
        Table("Placement", node_header, node_rows, labels=2),
        Table("Schedule, in tasks/s", ["service", *loads, "cost"], service_rows),
    ]
    return tables + (_flow_tables(result) if scenario.routing == "exact" else [])


def _flow_tables(result: Schedule) -> list[Table]:
    flows, scenario = result.flows, result.scenario
    moving = np.flatnonzero(flows.source != flows.target)
    rows = [
        [
            scenario.service_names[flows.service[i]],
            scenario.node_names[flows.source[i]],
            "(cloud)" if flows.target[i] == Flows.CLOUD else scenario.node_names[flows.target[i]],
            f"{flows.rate[i]:.1f}",
        ]
        for i in moving[np.argsort(-flows.rate[moving], kind="stable")[:_MOST_FLOWS]]
    ]
    title = f"Flows: the largest {len(rows)} of {len(moving)}"
    return [Table(title, ["service", "from", "to", "tasks/s"], rows, labels=3)] if rows else []


def headline(result: Schedule) -> str:
    """A schedule's totals in one line."""
    return (
        f"objective {result.objective:#.4g}, response time {result.response_time:#.4g} s, "
        f"outsourced {result.outsourced:,.1f} tasks/s" + ", OVERLOADED" * (not result.feasible)
    )
