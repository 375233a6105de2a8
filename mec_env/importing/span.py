"""The span of a trace: the user's limits, and stray times far from the rest."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from mec_env.checks import Flags, Floats, InputError, show
from mec_env.importing.names import NUMBER
from mec_env.importing.tables import Table
from mec_env.importing.timeline import Times
from mec_env.importing.times import DAY, iso_seconds

HOUR = 3600.0


def inside(table: Table, times: Times, offsets: Floats, rows: NDArray[np.int32]) -> Flags:
    """(rows, offsets): which times are from --start on and before --end."""
    reading = table.reading
    start = _limit("--start", reading.start, times, -math.inf)
    end = _limit("--end", reading.end, times, math.inf)
    seconds = times.seconds[:, None] + offsets
    kept: Flags = (seconds >= start) & (seconds < end)
    if not kept.any():
        first, last = (_written(end, times) for end in (seconds.min(), seconds.max()))
        raise InputError(
            f"{table.file}: no time is within --start and --end; they run from {first} to {last}"
        )
    if not kept.all():
        what = "counts" if len(offsets) > 1 else "rows"
        reading.note(f"{table.file.name}: {np.sum(~kept):,} {what} outside the span were dropped")
    del seconds
    some = slice(None) if kept.all() else kept.any(axis=1)
    _check_strays(table, times, times.seconds[some], offsets, rows[some])
    return kept


def _limit(flag: str, given: str | float | None, times: Times, default: float) -> float:
    if given is None:
        return default
    text, seconds = str(given).strip(), None
    if NUMBER.fullmatch(text):
        seconds = times.unit and round(float(text.replace(",", ".")) * times.unit, 6)
    elif times.dated:
        seconds = iso_seconds(text)
    if seconds is None:
        example = _written(times.seconds.min(), times)
        raise InputError(f"{flag} is {show(text)}; for this trace, write it like {example}")
    return seconds


def _written(seconds: float, times: Times) -> str:
    """A time as --start and --end take it."""
    if times.dated and abs(seconds) < 1e12:
        return str(np.datetime64(math.floor(seconds), "s"))
    return f"{seconds / (times.unit or 1.0):.15g}"


def _check_strays(
    table: Table, times: Times, seconds: Floats, offsets: Floats, rows: NDArray[np.int32]
) -> None:
    """Stop at a few rows that a long gap parts from the rest. After a shorter gap, warn."""
    width, count = offsets[-1] - offsets[0], len(seconds)
    if np.ptp(seconds) <= HOUR:
        return
    ordered, few = np.sort(seconds), max(count // 10, min(3, count // 3))
    # How many rows at an end; a gap of how many times the rest's span, and at least how long.
    for most, factor, least, stops in (
        (few, 10, 3 * DAY, True),
        (count // 100, 1, DAY / 2, True),
        (few, 10, HOUR, False),
    ):
        first, last = _bulk(ordered, most, factor, least, width)
        first = first if table.reading.start is None else ordered[0]
        last = last if table.reading.end is None else ordered[-1]
        strays = np.flatnonzero((seconds < first) | (seconds > last))
        if len(strays) == 0:
            continue
        rest = first + offsets[0], last + offsets[-1]
        drop, keep = [], []
        if first > ordered[0]:
            drop += [f"--start {_written(rest[0] // HOUR * HOUR, times)}"]
            keep += [f"--start {_written((ordered[0] + offsets[0]) // HOUR * HOUR, times)}"]
        if last < ordered[-1]:
            drop += [f"--end {_written((rest[1] // HOUR + 1) * HOUR, times)}"]
            keep += [f"--end {_written(((ordered[-1] + offsets[-1]) // HOUR + 1) * HOUR, times)}"]
        message = (
            f"{table.file}, row {rows[strays[0]]}: the time "
            f"{_written(seconds[strays[0]] + offsets[0], times)} is far from the rest, which run "
            f"from {_written(rest[0], times)} to {_written(rest[1], times)}"
            + f"; {len(strays):,} rows are as far"
            * (len(strays) > 1)
            + f". Correct it, or limit the span by --start and --end: give {' '.join(drop)} to "
            f"drop such rows, or {' '.join(keep)} to keep them"
        )
        if stops:
            raise InputError(message)
        table.reading.warn(message)


def _bulk(
    ordered: Floats, most: int, factor: float, least: float, width: float
) -> tuple[float, float]:
    """The first and last time that no wide gap parts from the middle, within `most` of an end."""
    gaps = np.diff(ordered)
    places = np.flatnonzero(gaps > least + width)
    low, high = most, len(ordered) - 1 - most
    while True:
        span = ordered[high] - ordered[low] + width
        wide = places[gaps[places] > factor * (span or 3 * DAY)]
        reach = wide[wide < low].max(initial=-1) + 1, wide[wide >= high].min(initial=len(gaps))
        if reach == (low, high):
            return ordered[low], ordered[high]
        low, high = reach
