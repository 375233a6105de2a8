"""Reading a table in chunks, with the row of every cell."""

from __future__ import annotations

import csv
import io
import itertools
import operator
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mec_env.checks import InputError
from mec_env.files import PathLike
from mec_env.importing import headers
from mec_env.importing.advice import refusal
from mec_env.importing.columns import FILE_COLUMN, FILE_NAME, TIME_ROLES, Layout
from mec_env.importing.encodings import encoding_of
from mec_env.importing.headers import Header
from mec_env.importing.names import DATE, cleaned
from mec_env.importing.reading import Reading
from mec_env.importing.sources import unpacked

MAX_BYTES = 2**30
_CHUNK_CELLS = 200_000
_BATCH_CELLS = 1_500  # rows are checked together, but too few for the garbage collector to start
_STAND_IN = "\x1f"  # for "::", as the csv module splits at one character


class Cells:
    """Part of one column: its distinct texts, and which of them each row has."""

    def __init__(
        self,
        table: Table,
        name: str,
        texts: Any,
        rows: NDArray[np.int32],
        if_blank: str | None = "fill it in, or remove the row",
    ) -> None:
        self.table, self.name, self.rows = table, name, rows
        self.codes, distinct = pd.factorize(np.ravel(texts))
        joined = "".join(distinct := distinct.tolist())
        plain = joined.isascii() and "\0" not in joined
        self.texts: list[str] = list(map(str.strip if plain else cleaned, distinct))
        if if_blank is not None and "" in self.texts:
            raise self.error(self.texts.index(""), if_blank)

    def error(self, text: int, cause: str) -> InputError:
        """The error for the first row that has one of the distinct texts."""
        row = self.rows[np.argmax(self.codes == text)]
        shown = repr(self.texts[text][:60]) if self.texts[text] else "blank"
        return InputError(f"{self.table.file}, row {row}: {self.name} is {shown}; {cause}")

    def warn(self, text: int, doubt: str) -> None:
        """Give that as a warning."""
        self.table.reading.warn(str(self.error(text, doubt)))


class Chunk(NamedTuple):
    """Some rows of a table: (rows, columns) texts, and the number of each row."""

    table: Table
    texts: NDArray[np.object_]
    rows: NDArray[np.int32]

    def cells(self, role: str, **options: Any) -> Cells:
        """The column that plays a role."""
        texts = self.texts[:, index := self.table.layout.roles[role]]
        if index == FILE_COLUMN:
            texts = np.full(len(texts), _from_name(self.table.file, role), object)
        return Cells(self.table, self.table.name_of(role), texts, self.rows, **options)


def _from_name(file: Path, role: str) -> str:
    """A file's name without its endings; for a time, the date or else the last number in it."""
    name = re.sub(r"(\.[A-Za-z]\w*)?(\.(gz|bz2|xz|zip))?$", "", file.name, count=1)
    time = DATE.search(name) or re.search(r"\d+(?=\D*$)", name)
    return time[0] if time and role in TIME_ROLES else name


class Origins:
    """The file that each row of a trace is in, and its number there."""

    def __init__(self, chunks: list[tuple[Path, NDArray[np.int32]]]) -> None:
        self._chunks, self._sizes = chunks, [len(rows) for _, rows in chunks]
        self.files = list(dict.fromkeys(file for file, _ in chunks))

    def file_of_rows(self) -> NDArray[np.int32]:
        """Each row's index among `files`."""
        index = {file: position for position, file in enumerate(self.files)}
        return np.array([index[file] for file, _ in self._chunks], np.int32).repeat(self._sizes)

    def where(self, index: int) -> str:
        """A row's file and number, for a message."""
        row = np.concatenate([rows for _, rows in self._chunks])[index]
        return f"{self.files[self.file_of_rows()[index]]}, row {row}"


class Table:
    """A table whose encoding, delimiter, header and layout have been found. Rows count from 1."""

    def __init__(
        self, path: PathLike, reading: Reading, layout_of: Callable[[Header, Reading], Layout]
    ) -> None:
        source = unpacked(path, MAX_BYTES, reading)
        (self.file, self._text), self.reading = source, reading
        self.encoding = encoding_of(source, reading)
        self.layout = self._first_fitting(layout_of)
        self.header = self.layout.header
        self._claim_columns()

    def _first_fitting(self, layout_of: Callable[[Header, Reading], Layout]) -> Layout:
        likeliest = None
        for header in headers.candidates(self._first_rows, self.reading.columns):
            try:
                layout = layout_of(header, self.reading)
            except InputError as error:
                raise InputError(f"{self.file}, row {header.row}: {error}") from None
            if not layout.lacks:
                return layout
            likeliest = layout if header.likeliest else likeliest
        raise InputError(f"{self.file}: {refusal(likeliest) if likeliest else 'it has no rows'}")

    def _claim_columns(self) -> None:
        """Record which of the user's names and positions were met."""
        header, met = self.header, self.reading.used_columns
        keys = [*header.keys, *map(header.spelt, range(len(header.keys))), FILE_NAME]
        met |= {("ignore", key) for key in keys}
        met |= {(role, self.layout.key(role) or "") for role in self.layout.roles}
        met |= {(role, str(index + 1)) for role, index in header.positions.items()}

    def name_of(self, role: str) -> str:
        """The name of the column that plays a role."""
        return [*self.header.names, FILE_NAME][self.layout.roles[role]]

    def _first_rows(self, delimiter: str) -> list[list[str]]:
        return list(itertools.islice(self._records(delimiter, strict=False), headers.FIRST_ROWS))

    def _records(self, delimiter: str, strict: bool) -> Iterator[list[str]]:
        with (
            self._text.open("rb") as raw,
            io.TextIOWrapper(raw, self.encoding, newline="") as stream,
        ):
            self._raw = raw
            lines: Iterator[str] = map(str.rstrip, stream, itertools.repeat("\x1a"))
            if delimiter == "::":
                lines, delimiter = (line.replace("::", _STAND_IN) for line in lines), _STAND_IN
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
            try:
                yield from reader
            except csv.Error as error:
                if strict:
                    raise InputError(
                        f"{self.file}, row {reader.line_num}: not valid CSV ({error}); "
                        "look for a stray quotation mark here or above"
                    ) from None
            except UnicodeError:
                raise InputError(
                    f"{self.file}: after row {reader.line_num} the text is not {self.encoding}; "
                    "the file may be cut short, or need --encoding"
                ) from None

    def chunks(self) -> Iterator[Chunk]:
        """The rows under the header."""
        names, size = self.header.names, self._text.stat().st_size
        width = max(index for index, name in enumerate(names) if name) + 1
        used = {*self.layout.roles.values(), *self.layout.counts} - {FILE_COLUMN}
        key = names[marker := min(used, default=0)]
        cells: list[str] = []
        numbers: list[int] = []
        total = repeats = 0
        records, last = self._records(self.header.delimiter, strict=True), self.header.row
        under = itertools.islice(records, last, None)
        while batch := list(itertools.islice(under, min(_CHUNK_CELLS, _BATCH_CELLS) // width + 1)):
            first, last = last + 1, last + len(batch)
            even = set(map(len, batch)) == {width}
            marks = list(map(str.strip, map(operator.itemgetter(marker), batch))) if even else [""]
            if all(marks) and key not in "\n".join(marks):  # so no row is blank, or the header
                cells += itertools.chain.from_iterable(batch)
                numbers += range(first, last + 1)
                batch = []
            for number, row in enumerate(batch, first):
                row = row if len(row) == width else self._fitted(row, width, number)
                if key in row[marker] and list(map(cleaned, row)) == names[:width]:
                    repeats += 1
                elif row[marker].strip() or "".join(row).strip():
                    cells += row
                    numbers.append(number)
            if len(cells) >= _CHUNK_CELLS:
                done = size if self._raw.closed else self._raw.tell()
                self.reading.report("reading", self.file, min(done, size - 1), size)
                yield self._chunk(cells, numbers)
                cells, numbers, total = [], [], total + len(numbers)
        if total + len(numbers) == 0:
            raise InputError(
                f"{self.file}: there are no rows under the header in row {self.header.row}"
            )
        if numbers:
            yield self._chunk(cells, numbers)
        self.reading.report("reading", self.file, size, size)
        unused = [name for index, name in enumerate(names) if name and index not in used]
        top = self.header.row
        where = f"from row {top + 1}" if self.header.positions else f"under the header in row {top}"
        self.reading.note(
            f"{self.file.name}: {total + len(numbers):,} rows {where}"
            + f", beside {repeats} repeats of the header" * bool(repeats)
            + f"; not used: {', '.join(unused[:12])}{', ...' * (len(unused) > 12)}" * bool(unused)
        )

    def _chunk(self, cells: list[str], numbers: list[int]) -> Chunk:
        texts = np.fromiter(cells, object, len(cells)).reshape(len(numbers), -1)
        return Chunk(self, texts, np.array(numbers, np.int32))

    def _fitted(self, row: list[str], width: int, number: int) -> list[str]:
        if "".join(row[width:]).strip():
            raise InputError(
                f"{self.file}, row {number}: {len(row)} cells under a header of {width}; "
                f"put quotes round a value that holds {self.header.delimiter!r}"
            )
        return (row + [""] * width)[:width]

    def whole(self) -> Chunk:
        """All chunks as one."""
        _, texts, rows = zip(*self.chunks(), strict=True)
        return Chunk(self, np.concatenate(texts), np.concatenate(rows))
