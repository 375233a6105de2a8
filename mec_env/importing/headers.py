"""Which rows of a text could be its header, and with which delimiter."""

from __future__ import annotations

import dataclasses
import functools
import statistics
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

from mec_env.importing.names import NAMES, NUMBER, cleaned, shows_time, simplified

Rows = list[list[str]]
_FIRST_ROWS, _MOST_TITLE_ROWS = 70, 50
_DELIMITERS = (",", ";", "\t", "|", "::")
_USUAL = {name for ranks in NAMES.values() for rank in ranks for name in rank.split()}


@dataclasses.dataclass
class Header:
    """A row that may name the columns. `row` counts from 1, and the data begins after it."""

    names: list[str]
    row: int
    delimiter: str
    sample: Rows  # some rows beneath
    likeliest: bool = False  # by the shape of the text, whatever it names
    positions: dict[str, int] = dataclasses.field(default_factory=dict)  # the user's, by role

    @functools.cached_property
    def keys(self) -> list[str]:
        """The names, simplified."""
        return list(map(simplified, self.names))

    @functools.cached_property
    def is_data(self) -> bool:
        """Whether it is more like the rows beneath than like names."""
        if self.positions or _USUAL.intersection(self.keys):
            return False
        numbered = [int(name) for name in self.names if name.isdecimal() and len(name) < 6]
        if len(numbered) > 2 and numbered == list(range(numbered[0], numbered[-1] + 1)):
            return False
        return any(
            NUMBER.fullmatch(name) or (shows_time(name) and self.holds(index, shows_time))
            for index, name in enumerate(self.names)
        ) or (not self.sample and any(map(shows_time, self.names)))

    def holds(self, column: int, test: Callable[[str], Any]) -> bool:
        """Whether the sample has cells in a column, and all that are not blank pass a test."""
        return self.share(column, test) == 1

    def share(self, column: int, test: Callable[[str], Any]) -> float:
        """The share of a column that passes a test, with blanks and repeated headers aside."""
        rows = (row for row in self.sample if row[column:] and row != self.names)
        passed = [bool(test(row[column])) for row in rows if row[column]]
        return sum(passed) / max(len(passed), 1)

    def spelt(self, column: int) -> str:
        """A column as --column takes it: by its position if the others are, or else by name."""
        return str(column + 1) if self.positions else self.names[column]

    def may_be(self, given: str, role: str) -> bool:
        """Whether what the user gave is a name. A small number is one only above counts."""
        counting = self.names == list(map(str, range(len(self.names))))
        return counting or role == "count" or position(given, len(self.names)) is None


def position(given: str, width: int) -> int | None:
    """The index of the column that a number from 1 stands for."""
    text = given.strip()
    return int(text) - 1 if text.isdecimal() and len(text) < 9 and 0 < int(text) <= width else None


def candidates(records: Callable[[str], Any], given: dict[str, list[str]]) -> Iterator[Header]:
    """Every row near the top, then the likeliest once more, then the user's positions."""

    @functools.cache
    def rows_with(delimiter: str) -> Rows:
        return [list(map(cleaned, row)) for row in islice(records(delimiter), _FIRST_ROWS)]

    def header(delimiter: str, row: int, likeliest: bool = False) -> Header:
        rows = rows_with(delimiter)
        sample = [cells for cells in rows[row : row + 20] if any(cells)]
        return Header(rows[row - 1], row, delimiter, sample, likeliest)

    def each(delimiter: str) -> Iterator[Header]:
        rows = range(1, min(len(rows_with(delimiter)), _MOST_TITLE_ROWS) + 1)
        return (header(delimiter, row) for row in rows)

    for delimiter in _DELIMITERS:
        yield from each(delimiter)
    # A decimal comma stands inside cells that other marks divide, and so does a space.
    split = (d for d in ("\t", ";", "|", "::", ",", " ") if _filled(rows_with(d)) > 1)
    delimiter = next(split, ",")
    if delimiter == " ":
        yield from each(" ")
        lone = any(map(_is_names, rows_with(",")[:5]))  # one column, of dates with times
        delimiter = "," if lone else " "
    rows, filled = rows_with(delimiter), _filled(rows_with(delimiter))
    # The first column's name may be blank, as that of an index.
    full = [
        n for n, row in enumerate(rows, 1) if any(row) and sum(map(bool, row[1:])) + 1 >= filled
    ]
    for row in [*(n for n in full[:5] if _is_names(rows[n - 1])), *full][:1]:
        yield (likeliest := header(delimiter, row, likeliest=True))
        yield from _by_position(likeliest, rows[: row - 1], given)
    yield from each(" ")


def _is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell)) or shows_time(cell)


def _is_names(row: list[str]) -> bool:
    """Whether a row has a usual name, and no value."""
    return not any(map(_is_value, row)) and not _USUAL.isdisjoint(map(simplified, row))


def _filled(rows: Rows) -> int:
    """How many cells the rows of data usually have something in."""
    counts = [sum(map(bool, row)) for row in rows if any(row)]
    return statistics.median_high(counts[-15:] or [0])


def _by_position(first: Header, above: Rows, given: dict[str, list[str]]) -> Iterator[Header]:
    """The header that the user's positions make. `first` is the table's first full row."""
    width = max(map(len, [first.names, *first.sample]))
    numbers = ((role, position(name, width)) for role in given for name in reversed(given[role]))
    positions = {role: index for role, index in numbers if index is not None}
    cells = (first.names + [""] * width)[:width]
    # A time or a coordinate has digits in every row of data.
    numeric = [i for role, i in positions.items() if role not in ("service", "app", "node", "site")]
    named = not first.is_data and not any(c.isdigit() for i in numeric for c in cells[i])
    names = [cell if named and cell else f"column {i + 1}" for i, cell in enumerate(cells)]
    sample = first.sample if named else [first.names, *first.sample]
    # A row above it is no title, but data with blanks, if it has a value where one belongs.
    data = (n for n, row in enumerate(above) if any(_is_value(row[i]) for i in numeric if row[i:]))
    top = first.row if named else next(data, first.row - 1)
    if positions:
        yield Header(names, top, first.delimiter, sample, True, positions)
