"""A trace of any shape, as counts of requests by slot, service and node."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mec_env.checks import Flags, Floats, InputError
from mec_env.files import PathLike
from mec_env.importing import advice, columns, span, wide
from mec_env.importing.labels import Codes, Labels, Named, only_used, within_apps
from mec_env.importing.numbers import numbers_of
from mec_env.importing.places import Nearest, Network, points_of
from mec_env.importing.reading import Reading, column_flag
from mec_env.importing.tables import Cells, Chunk, Table
from mec_env.importing.timeline import Timeline, Times
from mec_env.importing.times import DAY, SLOT_SECONDS

ONE_SERVICE = "all"
_AS_ZERO = "or give --blank-as-zero"


@dataclasses.dataclass
class Requests:
    """Counts of requests. `node` is None when the file does not say where they arrive."""

    slot: NDArray[np.int64]  # from 0
    service: Codes
    node: Codes | None
    count: Floats
    services: list[str]
    nodes: list[str]
    slots: int
    slot_seconds: float


def read_trace(path: PathLike, network: Network | None, users: bool, reading: Reading) -> Requests:
    """The requests in a file. `users` says that another file tells where they arrive."""
    known = None if network is None else network.names
    table = Table(path, reading, functools.partial(columns.trace_layout, nodes=known or []))
    rows = _Rows(table, network, nearest := _nearest_for(table, network, users))
    for chunk in table.chunks():
        rows.add(chunk)
    numbers, counts = rows.numbers(), np.concatenate(rows.counts)
    times, offsets, step = rows.timeline.times(numbers), np.zeros(1), 0.0
    if table.layout.across == "time":
        times, offsets, order = wide.with_header_times(table, times, numbers)
        counts, step = counts[:, order], offsets[1] - offsets[0]
    services, nodes = rows.services(), rows.nodes()
    del rows  # with its second copy of every column
    kept = span.inside(table, times, offsets, numbers)
    some = kept.any(axis=1)
    interval = step or _interval(table, times.seconds[some], times.step)
    across = table.layout.across
    repeats = across is not None and _repeat(times, services, nodes, across)
    if across == "service" and not reading.service_columns:
        _check_regular(table, times.seconds[some], interval, repeats)
    for doubt in advice.doubts(table.layout, repeats and across == "time", set(known or [])):
        reading.warn(f"{table.file.name}: {doubt}")

    whole = across is None and some.all()  # then a long log needs no copies
    row, column = (slice(None), 0) if whole else np.nonzero(kept & (counts > 0))
    seconds = times.seconds[row] + offsets[column] if step else times.seconds[row]
    origin, slots, length = _slots(table, times, offsets, kept, interval)
    if across != "service":
        services = services if some.all() else only_used(services, services[0][some])
    if nodes is not None and known is None and not some.all():
        nodes = only_used(nodes, nodes[0][some])
    requests = Requests(
        slot=((seconds - origin) // length).astype(np.int64),
        service=services[0][column if across == "service" else row],
        node=None if nodes is None else nodes[0][column if across == "node" else row],
        count=counts[row, column],
        services=services[1],
        nodes=[] if nodes is None else nodes[1],
        slots=slots,
        slot_seconds=length,
    )
    return requests if nearest is None else _at_nodes(requests, nearest, table)


class _Rows:
    """What each row of a trace holds, gathered a chunk at a time."""

    def __init__(self, table: Table, network: Network | None, nearest: Nearest | None) -> None:
        self.table, self.nearest, self.timeline = table, nearest, Timeline(table)
        self.counts: list[Floats] = []  # (rows, columns of counts)
        self._labels = {"service": Labels(), "app": Labels(), "node": Labels()}
        if network is not None:
            aliases = network.aliases.get(table.layout.key("node") or "")
            self._labels["node"] = Labels(network.names, aliases)
        self._numbers, self._spots, self._dropped = list[Codes](), list[Codes](), 0
        layout = table.layout
        if layout.across in self._labels:
            names = np.array([table.header.names[index] for index in layout.counts], object)
            rows = np.full(len(names), table.header.row)
            self._labels[layout.across].add(Cells(table, "a column's name", names, rows))
            table.reading.note(
                f"{table.file.name}: each of {len(names):,} columns counts the requests of a "
                f"{layout.across}: {', '.join(names[:12])}{', ...' * (len(names) > 12)}"
            )

    def add(self, chunk: Chunk) -> None:
        layout = self.table.layout
        if "service" in layout.roles and self.table.reading.drop_blank_service:
            cells = chunk.cells("service", if_blank=None)
            named = np.array(list(map(bool, cells.texts)))[cells.codes]
            self._dropped += int(np.sum(~named))
            chunk = Chunk(self.table, chunk.texts[named], chunk.rows[named])
            if not named.any():
                return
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
        self.counts.append(self._counts(chunk).reshape(len(chunk.rows), -1))
        self._numbers.append(chunk.rows)

    def _counts(self, chunk: Chunk) -> Floats:
        layout = self.table.layout
        if layout.across is None and "count" not in layout.roles:
            return np.ones(len(chunk.rows))
        if self.table.reading.blank_as_zero:
            for index in layout.counts or [layout.roles["count"]]:
                chunk.texts[:, index] = [text.strip() or "0" for text in chunk.texts[:, index]]
        if layout.across is None:
            return numbers_of(chunk.cells("count", if_blank=f"fill it in, {_AS_ZERO}"))
        texts, rows = chunk.texts[:, layout.counts], chunk.rows.repeat(len(layout.counts))
        try:
            return numbers_of(Cells(self.table, "a count", texts, rows))
        except InputError:  # once more by column, to name it
            minutes = layout.numbers is not None and layout.unit in ("", "min")
            for index in layout.counts:
                under = f"under {self.table.header.names[index]!r}"
                name = "a minute's count" if minutes else f"the count {under}"
                fix = f"write 0 {under} for no requests, {_AS_ZERO}"
                numbers_of(Cells(self.table, name, chunk.texts[:, index], chunk.rows, fix))
            raise

    def numbers(self) -> Codes:
        """The number of each row in the file."""
        if not self._numbers:
            raise InputError(f"{self.table.file}: the service is blank in every row")
        if self.table.reading.drop_blank_service:
            rows = f"{self._dropped:,} row{'s' * (self._dropped != 1)} with a blank service"
            self.table.reading.note(f"{self.table.file.name}: dropped {rows}")
        return np.concatenate(self._numbers)

    def services(self) -> Named:
        """By row, or by column if they run across."""
        layout, reading = self.table.layout, self.table.reading
        if "service" not in layout.roles and layout.across != "service":
            return np.zeros(sum(map(len, self._numbers)), np.int32), [ONE_SERVICE]
        services = self._labels["service"].named(reading)
        if "app" in layout.roles:
            return within_apps(services, self._labels["app"].named(reading), self.table)
        return services

    def nodes(self) -> Named | None:
        """As `services`. With coordinates, the codes are the spots where nodes stand."""
        if self.nearest is not None:
            return np.concatenate(self._spots), []
        located = "node" in self.table.layout.roles or self.table.layout.across == "node"
        return self._labels["node"].named(self.table.reading) if located else None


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


def _at_nodes(requests: Requests, nearest: Nearest, table: Table) -> Requests:
    """From spots to the nodes that stand there, and share a spot's requests equally."""
    assert requests.node is not None
    nearest.tell("requests", table)
    index, node, sharers = nearest.shared(requests.node)
    same: dict[str, Any] = {key: getattr(requests, key)[index] for key in ("slot", "service")}
    return dataclasses.replace(requests, node=node, count=requests.count[index] / sharers, **same)


def _interval(table: Table, seconds: Floats, step: float | None) -> float:
    """The seconds between counts, or 0 for a log."""
    log = "count" not in table.layout.roles and table.layout.across is None
    if log:
        table.reading.note(f"{table.file.name} has no count column, so each row is one request")
    steps = np.round((seconds - seconds.min()) * 1e3).astype(np.int64)
    interval = float(np.gcd.reduce(steps)) / 1e3
    if step is not None:  # an hour's count is not a day's, though each day may have only one
        interval = math.gcd(round(interval * 1e3), round(DAY * 1e3)) / 1e3 % DAY or step
    if log and (interval % 60 or interval > 86_400):
        interval = 0.0  # a log has an interval only if its times were rounded to minutes or more
    if interval > 1:
        table.reading.note(f"{table.file.name}: each time stands for the {interval:g} s from it on")
    return interval


def _repeat(times: Times, services: Named, nodes: Named | None, across: str) -> bool:
    """Whether two rows have the same time, and the same names in whatever does not run across."""
    named = {"service": services, "node": nodes}
    keys = {role: codes[0] for role, codes in named.items() if codes and role != across}
    return bool(pd.DataFrame(keys | {"time": times.seconds}).duplicated().any())


def _check_regular(table: Table, seconds: Floats, interval: float, repeats: bool) -> None:
    """Columns count services unasked only if rows come like counts: evenly, and each time once."""
    gaps = np.diff(np.unique(seconds)).round(3)
    if repeats or not len(gaps) or np.mean(gaps == interval) < (0.5 if interval > 1 else 0.99):
        bare = dataclasses.replace(table.layout, counts=[], across=None, lacks=("service",))
        raise InputError(f"{table.file}: {advice.refusal(bare)}")


def _slots(
    table: Table, times: Times, offsets: Floats, kept: Flags, interval: float
) -> tuple[float, int, float]:
    """When the first slot begins, how many there are, and their length."""
    seconds = times.seconds[:, None] + offsets
    first, last = seconds.min(where=kept, initial=np.inf), seconds.max(where=kept, initial=-np.inf)
    natural = interval * math.ceil(SLOT_SECONDS / interval) if interval > 1 else SLOT_SECONDS
    length = table.reading.slot_seconds or natural
    if interval > 1 and length % interval:
        raise InputError(
            f"{table.file}: counts come every {interval:g} s; give a multiple of that, "
            f"such as --slot {interval * math.ceil(length / interval):.10g}"
        )
    # Counts fill whole slots from their first time on; single requests go by the clock.
    origin = first if interval > 1 else times.zero + (first - times.zero) // length * length
    if interval <= 1 or (last + interval - origin) % length:
        table.reading.note(f"{table.file.name} may cover its first and last slot only in part")
    return origin, int((last - origin) // length) + 1, length
