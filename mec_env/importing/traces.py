"""Reading a trace's files, of any shape, as counts of requests by slot, service and node."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np
import pandas as pd

from mec_env.checks import Flags, Floats, InputError
from mec_env.files import PathLike
from mec_env.importing import advice, columns, slots, wide
from mec_env.importing.columns import FILE_NAME
from mec_env.importing.labels import Codes, Labels, Named, only_used, within_apps
from mec_env.importing.names import UNITS
from mec_env.importing.numbers import numbers_of
from mec_env.importing.places import Nearest, Network, points_of
from mec_env.importing.reading import Reading, column_flag, listed
from mec_env.importing.slots import Requests
from mec_env.importing.sources import files_in
from mec_env.importing.tables import Cells, Chunk, Origins, Table
from mec_env.importing.timeline import Timeline


def read_trace(
    paths: list[PathLike], network: Network | None, users: bool, reading: Reading
) -> Requests:
    """The requests in files and folders. `users` says that another file tells where they arrive."""
    known = [] if network is None else network.names
    files, several = files_in(paths, reading)
    layout_of = functools.partial(columns.trace_layout, nodes=known, several=several)
    tables = (Table(file, reading, layout_of) for file in files)
    table = next(tables)
    rows = _Rows(table, network, nearest := _nearest_for(table, network, users))
    for part in itertools.chain([table], tables):
        rows.read(part)
    layout, across = table.layout, table.layout.across
    origins, counts = rows.origins(), rows.counts()
    times, offsets, step = rows.timeline.times(origins), np.zeros(1), 0.0
    if across == "time":
        times, offsets, order = wide.with_header_times(table, rows.header(), times, origins)
        counts, step = counts[:, order], offsets[1] - offsets[0]
    services, nodes = rows.services(), rows.nodes()
    del rows  # with its second copy of every column
    kept = slots.within_span(table, times, offsets, origins)
    some = kept.any(axis=1)
    interval = step or slots.interval_of(table, times.seconds[some], times.step)
    keys = {"time": times.seconds, "file": origins.file_of_rows()}
    for role, named in (("service", services), ("node", nodes)):
        keys[role] = named[0] if named and role != across else np.zeros(len(some), np.int8)
    repeats = _check_rows(table, pd.DataFrame(keys, copy=False), some, interval)
    for doubt in advice.doubts(layout, repeats and across == "time", set(known)):
        reading.warn(f"{table.file.name}: {doubt}")

    whole = across is None and some.all()  # then a long log needs no copies
    row, column = (slice(None), 0) if whole else np.nonzero(kept & (counts > 0))
    if across != "service":
        services = services if some.all() else only_used(services, services[0][some])
    if nodes is not None and network is None and not some.all():
        nodes = only_used(nodes, nodes[0][some])
    requests = Requests(
        time=times.seconds[row] + offsets[column] if step else times.seconds[row],
        service=services[0][column if across == "service" else row],
        node=None if nodes is None else nodes[0][column if across == "node" else row],
        count=counts[row, column],
        services=services[1],
        nodes=[] if nodes is None else nodes[1],
    )
    if len(files) > 1:
        _check_overlap(table, requests, keys["file"][row], origins)
    grid = slots.grid_of(table, times, offsets, kept, interval)
    if layout.holds_rates:
        unit = reading.rate_unit or "s"
        reading.note(f"rates were read as requests per {unit}; --rate-unit changes that")
        requests.count = requests.count * grid.step_seconds / UNITS[unit]
    requests = slots.in_slots(table, requests, grid)
    if nearest is None or requests.node is None:
        return requests
    nearest.tell("requests", table)
    index, node, sharers = nearest.shared(requests.node)
    return dataclasses.replace(requests.take(index, 1 / sharers), node=node)


class _Rows:
    """What each row of a trace holds, gathered a chunk at a time from each of its files."""

    def __init__(self, first: Table, network: Network | None, nearest: Nearest | None) -> None:
        self.table, self.nearest, self.timeline = first, nearest, Timeline(first)
        self._labels = {"service": Labels(), "app": Labels(), "node": Labels()}
        if network is not None:
            aliases = network.aliases.get(first.layout.key("node") or "")
            self._labels["node"] = Labels(network.names, aliases)
        self._columns: dict[tuple[str, int], int] = {}  # of counts: by name, and how often it came
        self._counts: list[tuple[list[int], Floats]] = []  # some of those columns, and their rows
        self._numbers: list[tuple[Any, Codes]] = []  # a file, and the numbers of some of its rows
        self._spots, self._dropped = list[Codes](), 0

    def read(self, table: Table) -> None:
        """Add the rows of a file, which must have the same roles as the first."""
        layout, first = table.layout, self.table
        if layout.shape != first.layout.shape:
            raise InputError(
                f"{table.file} has {layout.shape}, but {first.file.name} has "
                f"{first.layout.shape}; the files of a trace need the same columns"
            )
        names = [table.header.names[index] for index in layout.counts] or [""]
        keys = zip(names, pd.Series(names).groupby(names).cumcount(), strict=True)
        places = [self._columns.setdefault(key, len(self._columns)) for key in keys]
        for chunk in map(self._with_service, table.chunks()):
            if len(chunk.rows):
                self._add(chunk)
                self._counts.append((places, _counts_in(chunk).reshape(len(chunk.rows), -1)))

    def _with_service(self, chunk: Chunk) -> Chunk:
        if "service" not in chunk.table.layout.roles or not chunk.table.reading.drop_blank_service:
            return chunk
        cells = chunk.cells("service", if_blank=None)
        named = np.array(list(map(bool, cells.texts)))[cells.codes]
        self._dropped += int(np.sum(~named))
        return Chunk(chunk.table, chunk.texts[named], chunk.rows[named])

    def _add(self, chunk: Chunk) -> None:
        layout = chunk.table.layout
        if "service" in layout.roles:
            fix = "fill it in, or give --drop-blank-service to drop such rows"
            self._labels["service"].add(cells := chunk.cells("service", if_blank=fix))
            if layout.across and cells.name in cells.texts:
                cells.warn(cells.texts.index(cells.name), "is that a header, with other columns?")
        if "app" in layout.roles:
            self._labels["app"].add(chunk.cells("app", if_blank=None))
        if "node" in layout.roles:
            self._labels["node"].add(chunk.cells("node"))
        if self.nearest is not None:
            self._spots.append(self.nearest.spots(points_of(chunk), chunk.rows))
        self.timeline.add(chunk)
        self._numbers.append((chunk.table.file, chunk.rows))

    def origins(self) -> Origins:
        """The file and the number of each row."""
        if not self._numbers:
            raise InputError(f"{self.table.file}: the service is blank in every row")
        if self.table.reading.drop_blank_service:
            rows = f"{self._dropped:,} row{'s' * (self._dropped != 1)} with a blank service"
            self.table.reading.note(f"{self.table.file.name}: dropped {rows}")
        return Origins(self._numbers)

    def counts(self) -> Floats:
        """(rows, columns of counts). A column that only other files have is 0."""
        counts, top = np.zeros((sum(len(part) for _, part in self._counts), len(self._columns))), 0
        for places, part in self._counts:
            counts[top : top + len(part), places] = part
            top += len(part)
        return counts

    def header(self) -> Cells:
        """The names above the columns of counts."""
        names = np.array([name for name, _ in self._columns], object)
        rows = np.full(len(names), self.table.header.row)
        return Cells(self.table, "a column's name", names, rows)

    def _named(self, role: str) -> Named:
        reading = self.table.reading
        if self.table.layout.across == role:
            self._labels[role].add(names := self.header())
            reading.note(f"each of these columns counts a {role}'s requests: {listed(names.texts)}")
        return self._labels[role].named(reading)

    def services(self) -> Named:
        """By row, or by column if they run across. With no service, one that is named `all`."""
        layout = self.table.layout
        if "service" not in layout.roles and layout.across != "service":
            return np.zeros(sum(len(rows) for _, rows in self._numbers), np.int32), ["all"]
        if "app" in layout.roles:
            return within_apps(self._named("service"), self._named("app"), self.table)
        return self._named("service")

    def nodes(self) -> Named | None:
        """As `services`. With coordinates, the codes are the spots where nodes stand."""
        if self.nearest is not None:
            return np.concatenate(self._spots), []
        located = "node" in self.table.layout.roles or self.table.layout.across == "node"
        return self._named("node") if located else None


def _counts_in(chunk: Chunk) -> Floats:
    """The counts or rates of a chunk, row after row. A row of a log counts 1."""
    table, layout = chunk.table, chunk.table.layout
    if layout.is_log:
        return np.ones(len(chunk.rows))
    indices = layout.counts or [layout.roles["rate" if "rate" in layout.roles else "count"]]
    if table.reading.blank_as_zero:
        for index in indices:
            chunk.texts[:, index] = [text.strip() or "0" for text in chunk.texts[:, index]]
    try:
        return numbers_of(
            Cells(table, "", chunk.texts[:, indices], chunk.rows.repeat(len(indices)))
        )
    except InputError:  # once more by column, to name it
        for index in indices:
            name = table.header.names[index]
            name = f"the count under {name!r}" if layout.across else name
            fix = "write 0 for no requests, or give --blank-as-zero"
            numbers_of(Cells(table, name, chunk.texts[:, index], chunk.rows, fix))
        raise


def _nearest_for(table: Table, network: Network | None, users: bool) -> Nearest | None:
    """What places a trace's coordinates, if it has some and they can be used."""
    axes = table.layout.axes
    if not axes or table.layout.across == "node":
        return None
    one, two = map(table.name_of, axes)
    if network is None or network.points is None:
        fix = "give --sites to send each request to the nearest"
    elif users:
        fix = "drop --users to send each request to the nearest node"
    elif (axes[0] == "latitude") == (network.points.shape[1] == 3):
        return Nearest(network)
    elif axes[0] == "x":
        flags = f"{column_flag('longitude', one)} {column_flag('latitude', two)}"
        fix = f"the nodes are in degrees; if these are too, give {flags}"
    else:
        fix = "they are degrees, and the nodes are in metres"
    table.reading.warn(f"{table.file.name}: {one!r} and {two!r} are not used; {fix}")
    return None


def _check_rows(table: Table, rows: pd.DataFrame, kept: Flags, interval: float) -> bool:
    """Stop if the rows do not come as the layout needs. Say if a wide table's rows repeat.

    Counts and rates come at even times, once for each series; a log's rows come at any time.
    `rows` has each row's time, file, service and node.
    """
    layout = table.layout
    if layout.across is None and not layout.holds_rates:
        return False
    rows = rows[kept]
    gaps, repeats = np.diff(np.unique(rows.time)).round(3), bool(rows.duplicated().any())
    even = len(gaps) > 0 and np.mean(gaps == interval) >= (0.5 if interval > 1 else 0.99)
    if layout.across == "service" and not table.reading.service_columns and (repeats or not even):
        bare = dataclasses.replace(layout, counts=[], across=None, lacks=("service",))
        raise InputError(f"{table.file}: {advice.refusal(bare)}")
    return repeats


def _check_overlap(table: Table, requests: Requests, file: Codes, origins: Origins) -> None:
    """Parts of a trace follow each other in time, and the files of services run side by side."""
    layout, series = table.layout, ["service", "node"]
    node = 0 if requests.node is None else requests.node
    rows = pd.DataFrame({"service": requests.service, "node": node, "time": requests.time})
    times = rows.groupby(file).time.agg(["min", "max"]).sort_values("min")
    if layout.key("service") == FILE_NAME and "service" not in layout.chosen:
        table.reading.note("each file is a service, named after it")
        if (times["min"] > times["max"].shift(fill_value=-np.inf)).all():
            table.reading.warn(
                "each file was read as a service, but no two overlap in time; if they are parts "
                "of one trace, give --one-service or --column service=NAME"
            )
    if FILE_NAME in layout.ignored:
        return
    series += ["time"] * (not layout.is_log)
    spans = rows.assign(file=file).groupby([*series, "file"]).time.agg(["min", "max"])
    spans = spans.reset_index().sort_values("min")
    before = spans.groupby(series).shift()
    clashes = spans["min"] < before["max"] if layout.is_log else before["file"].notna()
    for index in spans.index[clashes][:1]:
        one, two = (origins.files[int(frame.file[index])] for frame in (before, spans))
        day, place, ignore = (column_flag(role, FILE_NAME) for role in ("day", "node", "ignore"))
        message = (
            f"{one} and {two} both have {requests.services[spans.service[index]]!r} over the same "
            f"time; give {day} if each file is a day, {place} if it is a node, or {ignore} to add "
            "them up"
        )
        if not layout.is_log:
            raise InputError(message)
        table.reading.warn(message)
