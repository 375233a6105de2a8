"""Checks of a trace's schema against its rows, so that no column is misread in silence.

Counts and rates come at even times, once for each series: a service at a node. The rows of a log
come at any time, and may repeat.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from mec_env.checks import InputError
from mec_env.importing.columns import FILE_NAME, refusal, time_role
from mec_env.importing.names import HALF_DAY, NUMBER
from mec_env.importing.reading import column_flag, listed
from mec_env.importing.slots import Requests
from mec_env.importing.tables import Codes, TableFile


def check_log(
    table: TableFile, rows: pd.DataFrame, interval: float, amounts: dict[str, str]
) -> None:
    """Unused columns of numbers stop the import if the rows come as counts do, and else warn.

    `rows` has each row's time and series, and `amounts` are those columns.
    """
    sizes = rows.groupby(["series", "time"]).size().reset_index(name="rows")
    gaps, series = sizes.groupby("series").time.diff().dropna(), sizes.series.nunique()
    jitter = 0.1 if len(gaps) > 4 else 1e-3  # a few gaps are much alike by chance
    even = len(gaps) > 1 and np.isclose(gaps, gaps.median(), jitter).mean() >= 0.75
    together = series > 1 and len(sizes) == series * sizes.time.nunique()
    first, column = next(iter(amounts.items()))
    ways = (
        f"give {column_flag('count', column)} if {first!r} counts requests, "
        f"{column_flag('rate', column)} if it is their rate, or "
        f"{' '.join(column_flag('ignore', other) for other in amounts.values())} if each row is "
        "one request"
    )
    found = f"the numbers under {listed(list(amounts))} are not used"
    if sizes.rows.nunique() == 1 and (interval or even or together):
        raise InputError(f"{table.file}: its rows come as counts do, but {found}; {ways}")
    table.warn(f"each row was read as one request, and {found}; {ways}")


def check_counts(table: TableFile, rows: pd.DataFrame, interval: float) -> None:
    """Stop at uneven times where they must be even, and warn of rows that are added together."""
    schema, context = table.schema, table.context
    repeats = rows.duplicated().any()
    if schema.across == "service" and not context.service_columns:
        gaps = np.diff(np.unique(rows.time)).round(3)
        if repeats or not len(gaps) or np.mean(gaps == interval) < (0.5 if interval > 1 else 0.99):
            bare = dataclasses.replace(schema, counts=[], across=None, lacks=("service",))
            raise InputError(f"{table.file}: {refusal(bare)}")
    if (schema.holds_rates or rows.file.any()) and schema.across != "time" and interval:
        times = rows[["series", "time"]].drop_duplicates().sort_values("time")
        steps = times.groupby("series").time.diff().dropna().round(3)
        own = steps.groupby(times.series).agg(["min", "max", "size"])
        slower = ((own["min"] == own["max"]) & (own["size"] > 1) & (own["min"] > interval)).any()
        found = f"the steps of time differ, from {steps.min():g} to {steps.max():g} s"
        if schema.holds_rates and (slower or (steps == interval).mean() < 0.5):
            fix = "for a log, give --column ignore=NAME for its rate"
            raise InputError(f"{table.file}: {found}, and rates need even ones; {fix}")
        if slower and (context.slot or interval) % steps.max():
            context.warn(f"{found}; for counts over the longer steps, give a --slot that long")
    unexplained = (schema.across == "time" or schema.holds_rates) and not schema.ignored
    if repeats and (schema.free or unexplained) and not context.one_service:
        fix = "if their days differ, add a column `day`"
        if schema.free:
            name = table.header.spelt(schema.free[0])
            fix = f"give a role to what tells them apart, as in {column_flag('day', name)}"
            fix += f", or else {column_flag('ignore', name)}"
        table.warn(f"rows of one service and time were added together; {fix}")


def check_unused(table: TableFile, nodes: Collection[str]) -> None:
    """Warn of each unused column that looks like a time or a node."""
    schema, header = table.schema, table.header
    located = schema.axes or "node" in schema.roles or schema.across == "node"
    names = {name for name in nodes if not (name.isdecimal() and len(name) < 4)}
    for index in schema.free:
        name, role = header.spelt(index), time_role(header, index)
        at_node = header.holds(index, names.__contains__) and not located
        way = f"give {column_flag('node' if at_node else role, name)} to read it"
        if joins := header.holds(index, HALF_DAY.fullmatch):
            way = "join it to the time's column"
        if at_node or joins or header.is_timed(index):
            what = f"looks like {'the node' if at_node else 'a time'} and is not used"
            table.warn(f"{header.names[index]!r} {what}; {way}, or {column_flag('ignore', name)}")
    for index, name in enumerate(header.names):  # the first may be an index
        if index and not name and header.share(index, NUMBER.fullmatch):
            table.warn(f"column {index + 1} has numbers, and is not used since it has no name")


def check_files(table: TableFile, requests: Requests, file: Codes, paths: list[Path]) -> None:
    """Parts of a trace follow each other in time, and the files of services run side by side."""
    schema, series = table.schema, ["service", "node"]
    node = 0 if requests.node is None else requests.node
    rows = pd.DataFrame({"service": requests.service, "node": node, "time": requests.time})
    times = rows.groupby(file).time.agg(["min", "max"]).sort_values("min")
    if schema.key("service") == FILE_NAME and "service" not in schema.chosen:
        table.context.note("each file is a service, named after it")
        if (times["min"] > times["max"].shift(fill_value=-np.inf)).all():
            table.context.warn(
                "each file was read as a service, but no two overlap in time; if they are parts "
                "of one trace, give --one-service or --column service=NAME"
            )
    if FILE_NAME in schema.ignored:
        return
    series += ["time"] * (not schema.is_log)
    spans = rows.assign(file=file).groupby([*series, "file"]).time.agg(["min", "max"])
    spans = spans.reset_index().sort_values("min")
    before = spans.groupby(series).shift()
    clashes = spans["min"] < before["max"] if schema.is_log else before["file"].notna()
    for index in spans.index[clashes][:1]:
        one, two = (paths[int(frame.file[index])] for frame in (before, spans))
        day, place, ignore = (column_flag(role, FILE_NAME) for role in ("day", "node", "ignore"))
        message = (
            f"{one} and {two} both have {requests.services[spans.service[index]]!r} over the same "
            f"time; give {day} if each file is a day, {place} if it is a node, or {ignore} to add "
            "them up"
        )
        if not schema.is_log:
            raise InputError(message)
        table.context.warn(message)
