"""Request logs, counts in long form, and the wide Azure Functions form."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mec_env.checks import Floats, InputError
from mec_env.files import PathLike
from mec_env.importing.numbers import numbers_of
from mec_env.importing.reading import Reading
from mec_env.importing.tables import Cells, Table
from mec_env.importing.times import Clock

SLOT_SECONDS = 60.0
Codes = NDArray[np.int32]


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


class _Labels:
    """Numbers the names in a column as they appear, unless they must be among known ones."""

    def __init__(self, known: list[str] | None = None) -> None:
        self.index = {name: code for code, name in enumerate(known or [])}
        self.closed, self.parts = known is not None, list[Codes]()

    def add(self, cells: Cells) -> None:
        for position, text in enumerate(cells.texts):
            if self.closed and text not in self.index:
                raise cells.error(
                    position, f"no node has that name; the first is {next(iter(self.index))!r}"
                )
        codes = [self.index.setdefault(text, len(self.index)) for text in cells.texts]
        self.parts.append(np.array(codes, np.int32)[cells.codes])


def _minutes(table: Table) -> list[int]:
    return [index for index, name in enumerate(table.header) if name.isdecimal()]


def _is_header(table: Table) -> bool:
    return table.find("service") is not None and (
        len(_minutes(table)) > 1 or table.find("time") is not None
    )


def read_trace(
    path: PathLike, nodes: list[str] | None, slot_seconds: float | None, reading: Reading
) -> Requests:
    """The requests in a file, by slot. `nodes` are the names that its node column may use."""
    table = Table(path, reading, "a service, and a time or numbered minutes", _is_header)
    services, places = _Labels(), _Labels(nodes)
    labelled = {table.find("service"): services, table.find("node"): places}
    labels = {column: names for column, names in labelled.items() if column is not None}
    if len(_minutes(table)) > 1:
        row, seconds, count, interval = _read_wide(table, labels)
        limits = seconds[[0, -1]]
        row, seconds, count = row[count > 0], seconds[count > 0], count[count > 0]
    else:
        seconds, count, interval = _read_long(table, labels, slot_seconds or SLOT_SECONDS)
        row, limits = slice(None), np.array([seconds.min(), seconds.max()])
    length = slot_seconds or max(interval, SLOT_SECONDS)
    if interval > 1 and length % interval:
        raise InputError(
            f"{path}: counts come every {interval:g} s; give a --slot that is a multiple of that"
        )
    # Counts fill whole slots from their first time on; single requests go by the clock.
    origin = limits[0] if interval > 1 else limits[0] // length * length
    slots = int((limits[1] - origin) // length) + 1
    if interval <= 1 or (limits[1] + interval - origin) % length:
        reading.note(
            f"{table.file.name} may cover its first and last slot only in part"
        )
    return Requests(
        slot=((seconds - origin) // length).astype(np.int64),
        service=np.concatenate(services.parts)[row],
        node=np.concatenate(places.parts)[row] if places.parts else None,
        count=count,
        services=list(services.index),
        nodes=list(places.index),
        slots=slots,
        slot_seconds=length,
    )


def _read_long(
    table: Table, labels: dict[int, _Labels], slot_seconds: float
) -> tuple[Floats, Floats, float]:
    """Each row's time and count, and the seconds between counts (0 for a log)."""
    time, date, count = table.find("time") or 0, table.find("date"), table.find("count")
    clock, counts = Clock(slot_seconds), []
    for chunk, rows in table.chunks():
        for column, names in labels.items():
            names.add(table.cells(chunk, rows, column))
        times = table.cells(chunk, rows, time)
        if date is not None and date != time and len(times.texts[0].split(":")[0]) <= 2:
            # The time is one of the day, so the date goes in front.
            times = Cells(table, times.name, chunk[:, date] + " " + chunk[:, time], rows)
        clock.add(times)
        counts.append(
            np.ones(len(rows)) if count is None else numbers_of(table.cells(chunk, rows, count))
        )
    seconds = clock.seconds()
    if count is None:
        table.reading.note(f"{table.file.name} has no count column, so each row is one request")
    steps = np.round((seconds - seconds.min()) * 1e3).astype(np.int64)
    interval = float(np.gcd.reduce(steps)) / 1e3
    return (
        seconds,
        np.concatenate(counts),
        interval if count is not None or interval >= SLOT_SECONDS else 0.0,
    )


def _read_wide(table: Table, labels: dict[int, _Labels]) -> tuple[Any, Floats, Floats, float]:
    """Each cell's row, time and count, and the seconds between counts."""
    columns = sorted(_minutes(table), key=lambda column: int(table.header[column]))
    minutes = np.array([int(table.header[column]) for column in columns])
    for gap in np.flatnonzero(np.diff(minutes) != 1)[:1]:
        raise InputError(
            f"{table.file}, row {table.header_row}: minute {minutes[gap + 1]} follows minute "
            f"{minutes[gap]}; each minute needs exactly one column"
        )
    table.use(columns)
    counts = []
    for chunk, rows in table.chunks():
        for column, names in labels.items():
            names.add(table.cells(chunk, rows, column))
        counts.append(
            numbers_of(
                Cells(table, "a minute's count", chunk[:, columns], rows.repeat(len(columns)))
            )
        )
    count = np.concatenate(counts)
    row, minute = np.divmod(np.arange(len(count), dtype=np.int32), len(columns))
    return row, 60.0 * minutes[minute], count, 60.0
