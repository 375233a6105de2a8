"""The times of a wide table, whose header has one above each column of counts."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from mec_env.checks import Floats, InputError
from mec_env.importing.columns import TIME_ROLES, column_number
from mec_env.importing.reading import column_flag
from mec_env.importing.tables import Cells, Origins, Table
from mec_env.importing.timeline import Times
from mec_env.importing.times import DAY, Clock, unit_seconds

_WHOLE_DAYS = (24, 48, 96, 144, 288)  # as many columns as these seldom count minutes


def with_header_times(
    table: Table, header: Cells, times: Times, origins: Origins
) -> tuple[Times, Floats, NDArray[np.intp]]:
    """The rows' own times, what each column adds in rising order, and that order of the columns."""
    layout, reading = table.layout, table.reading
    names = np.array(header.texts, object)[header.codes]
    own = [table.name_of(role) for role in TIME_ROLES if role in layout.roles]
    if not layout.numbered:
        clock = Clock("time", None, ["date"] * bool(own))
        clock.add(header)
        offsets, form = (
            clock.seconds(),
            Times(times.seconds, clock.dated, None if clock.dated else 1.0),
        )
        if not clock.dated:  # hours go on past midnight
            offsets += DAY * np.cumsum(np.diff(offsets, prepend=0) < -DAY / 2)
    else:
        unit = unit_seconds(reading.time_unit or layout.unit or "min", reading)
        numbers = np.array(list(map(column_number, names)))
        from_one = bool(own) and numbers.min() == 1  # then the first is at the row's own time
        offsets, form = unit * (numbers - from_one), Times(times.seconds, False, unit)
    order = np.argsort(offsets, kind="stable")
    step = _step(table, offsets[order], names[order])
    reading.note(f"{table.file.name}: each of {len(names):,} columns counts {step:g} s")
    if not own:
        return form, offsets[order], order
    starts = np.unique(times.seconds)
    gaps = np.diff(starts)
    for index in np.flatnonzero((gaps < step * len(names)) | (gaps % step > 0))[:1]:
        row = origins.where(int(np.argmax(times.seconds == starts[index + 1])))
        raise InputError(
            f"{row}: by {own[0]}, "
            f"it begins {gaps[index]:g} s after another row, which does not fit {len(names):,} "
            f"columns of {step:g} s; correct it, or give {column_flag('ignore', own[0])}"
        )
    return times, offsets[order], order


def _step(table: Table, offsets: Floats, names: NDArray[np.object_]) -> float:
    """The seconds from each column to the next, which must all be the same."""
    layout, steps = table.layout, np.diff(offsets).round(6)
    where = f"{table.file}, row {table.header.row}"
    bare = layout.numbered and not layout.unit and table.reading.time_unit is None
    for gap in np.flatnonzero(steps != steps.min(where=steps > 0, initial=np.inf))[:1]:
        word = "minute" if bare else "column"
        raise InputError(
            f"{where}: {word} {names[gap + 1]} follows {word} {names[gap]}; "
            "the columns need even steps, and each time exactly one"
        )
    if bare and steps[0] != 60:
        raise InputError(
            f"{where}: the columns are numbered in steps of {steps[0] / 60:g}, in no clear unit; "
            "give --time-unit min or --time-unit s"
        )
    unsure = bare or (layout.unit == "slot" and not table.reading.slot_seconds)
    if unsure and len(names) in _WHOLE_DAYS:
        table.reading.warn(
            f"{table.file.name}: its {len(names)} columns were read as minutes; if they are a "
            f"whole day, give {'--time-unit slot ' * bare}--slot {DAY / len(names):g}"
        )
    return float(steps[0])
