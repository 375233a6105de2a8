"""Request logs, counts in long form, and the wide Azure Functions form."""

from __future__ import annotations

import dataclasses
import math
import re
import unicodedata
from collections import Counter, defaultdict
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
_WHOLE = re.compile(r"\d{1,9}([.,]0+)?|\d[.,]\d+[eE]\+?0?\d")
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


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")


class _Labels:
    """Numbers the names in a column. Those that differ only in case or width are one name."""

    def __init__(self, known: list[str] | None = None) -> None:
        self.known, self.parts = known, list[Codes]()
        self._exact = {name: code for code, name in enumerate(known or [])}
        self._folded = {_folded(name): code for name, code in self._exact.items()}
        self._spellings: defaultdict[int, Counter[str]] = defaultdict(Counter)

    def add(self, cells: Cells) -> None:
        for position, (text, rows) in enumerate(
            zip(cells.texts, np.bincount(cells.codes), strict=True)
        ):
            if text not in self._exact:
                if self.known and _folded(text) not in self._folded:
                    raise cells.error(
                        position, f"no node has that name; the first is {self.known[0]!r}"
                    )
                if _folded(text) in ("total", "grand total"):
                    raise cells.error(position, "remove the row of totals, or it counts twice")
                self._exact[text] = self._folded.setdefault(_folded(text), len(self._folded))
            self._spellings[self._exact[text]][text] += rows
        self.parts.append(
            np.array([self._exact[text] for text in cells.texts], np.int32)[cells.codes]
        )

    def names(self, reading: Reading) -> list[str]:
        """Each code's name, in its commonest spelling."""
        mixed = [sorted(seen) for seen in self._spellings.values() if len(seen) > 1]
        if mixed:
            reading.note(
                f"{len(mixed):,} names have several spellings, read as one: {mixed[0][:3]}"
            )
        spellings = (self._spellings[code] for code in range(len(self._folded)))
        return self.known or [
            max(sorted(seen, reverse=True), key=seen.__getitem__) for seen in spellings
        ]


def _minutes(table: Table) -> dict[int, int]:
    """The minute of each column whose name is a whole number."""
    numbered = (item for item in enumerate(table.header) if _WHOLE.fullmatch(item[1]))
    return {index: int(float(name.replace(",", "."))) for index, name in numbered}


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
    natural = interval * math.ceil(SLOT_SECONDS / interval) if interval > 1 else SLOT_SECONDS
    length = slot_seconds or natural
    if interval > 1 and length % interval:
        raise InputError(
            f"{path}: counts come every {interval:g} s; give a --slot that is a multiple of that"
        )
    # Counts fill whole slots from their first time on; single requests go by the clock.
    origin = limits[0] if interval > 1 else limits[0] // length * length
    slots = int((limits[1] - origin) // length) + 1
    if interval <= 1 or (limits[1] + interval - origin) % length:
        reading.note(f"{table.file.name} may cover its first and last slot only in part")
    return Requests(
        slot=((seconds - origin) // length).astype(np.int64),
        service=np.concatenate(services.parts)[row],
        node=np.concatenate(places.parts)[row] if places.parts else None,
        count=count,
        services=services.names(reading),
        nodes=places.names(reading),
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
    if count is None and (interval % 60 or interval > 86_400):
        interval = 0.0  # a log has an interval only if its times were rounded to minutes or more
    if interval > 1:
        table.reading.note(f"{table.file.name}: each time stands for the {interval:g} s from it on")
    return seconds, np.concatenate(counts), interval


def _read_wide(table: Table, labels: dict[int, _Labels]) -> tuple[Any, Floats, Floats, float]:
    """Each cell's row, time and count, and the seconds between counts."""
    numbered = _minutes(table)
    columns, minutes = sorted(numbered, key=numbered.__getitem__), np.sort(list(numbered.values()))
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
