"""Reading a delimited table in chunks, with the row of every cell."""

from __future__ import annotations

import csv
import itertools
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mec_env.checks import InputError
from mec_env.files import PathLike, existing_file
from mec_env.importing.columns import find_column, simplified
from mec_env.importing.reading import MAX_BYTES, Reading

_DELIMITERS = ",;\t| "
_MOST_TITLE_ROWS = 50
_CHUNK_CELLS = 200_000


def cleaned(cell: str) -> str:
    """A cell without the spaces and invisible marks that editors leave around it."""
    cell = cell.strip().rstrip("\0")
    return (
        cell if cell.isascii() else unicodedata.normalize("NFC", cell.strip("\ufeff\u200b").strip())
    )


class Cells:
    """Part of one column: its distinct texts, and which of them each row has."""

    def __init__(self, table: Table, name: str, texts: Any, rows: NDArray[np.int64]) -> None:
        self.table, self.name, self.rows = table, name, rows
        self.codes, distinct = pd.factorize(np.ravel(texts))
        self.texts = [cleaned(text) for text in distinct]
        if "" in self.texts:
            raise self.error(self.texts.index(""), "fill it in, or remove the row")

    def error(self, text: int, cause: str) -> InputError:
        """The error for the first row that has one of the distinct texts."""
        row = self.rows[np.argmax(self.codes == text)]
        shown = repr(self.texts[text][:60]) if self.texts[text] else "blank"
        return InputError(f"{self.table.file}, row {row}: {self.name} is {shown}; {cause}")


class Table:
    """A CSV whose encoding, delimiter and header row have been found. Rows count from 1."""

    def __init__(
        self, path: PathLike, reading: Reading, needs: str, fits: Callable[[Table], bool]
    ) -> None:
        """`fits` says whether a table's `header` has the columns that `needs` describes."""
        self.file, self.reading = existing_file(path, MAX_BYTES), reading
        self.encoding, self.header = reading.encoding_of(self.file), list[str]()
        self._used: set[int] = set()
        widest: list[str] = []
        for self.delimiter in _DELIMITERS:
            rows = itertools.islice(self._records(strict=False), _MOST_TITLE_ROWS)
            for self.header_row, row in enumerate(rows, 1):
                self.header = [cleaned(cell) for cell in row]
                self._used.clear()
                if fits(self):
                    return
                if self.delimiter != " " and len(self.header) > len(widest):
                    widest = self.header
        raise InputError(
            f"{self.file}: no header with {needs} in the first {_MOST_TITLE_ROWS} rows; the widest "
            f"has {', '.join(repr(name[:30]) for name in widest[:12]) or 'nothing'}. "
            "Add a header, or name columns with --column ROLE=NAME"
        )

    def _records(self, strict: bool) -> Iterator[list[str]]:
        with self.file.open(encoding=self.encoding, newline="") as stream:
            lines = (line.rstrip("\x1a") for line in stream)
            reader = csv.reader(
                lines, delimiter=self.delimiter, skipinitialspace=True, strict=strict
            )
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

    def find(self, role: str) -> int | None:
        """The column that plays a role, if any."""
        try:
            index = find_column(self.header, role, self.reading)
        except InputError as error:
            raise InputError(f"{self.file}, row {self.header_row}: {error}") from None
        if index is not None:
            self.use([index])
        return index

    def use(self, columns: Sequence[int]) -> None:
        """Record that some columns are read."""
        self._used.update(columns)
        self.reading.used_columns.update(simplified(self.header[index]) for index in columns)

    def cells(self, chunk: NDArray[np.object_], rows: NDArray[np.int64], column: int) -> Cells:
        """One column of a chunk."""
        return Cells(self, self.header[column], chunk[:, column], rows)

    def chunks(self) -> Iterator[tuple[NDArray[np.object_], NDArray[np.int64]]]:
        """The rows under the header as (rows, columns) texts, with their row numbers."""
        width = max(index for index, name in enumerate(self.header) if name) + 1
        marker, key = min(self._used), self.header[min(self._used)]
        cells: list[str] = []
        numbers: list[int] = []
        total = repeats = 0
        records = enumerate(self._records(strict=True), 1)
        for number, row in itertools.islice(records, self.header_row, None):
            if len(row) != width:
                row = self._fitted(row, width, number)
            text = row[marker].strip()
            if not text and not "".join(row).strip():
                continue
            if text.lstrip("\ufeff") == key and list(map(cleaned, row)) == self.header[:width]:
                repeats += 1
                continue
            cells += row
            numbers.append(number)
            total += 1
            if len(cells) >= _CHUNK_CELLS:
                yield np.array(cells, object).reshape(-1, width), np.array(numbers)
                cells, numbers = [], []
        if total == 0:
            raise InputError(
                f"{self.file}: there are no rows under the header in row {self.header_row}"
            )
        if numbers:
            yield np.array(cells, object).reshape(-1, width), np.array(numbers)
        unused = [
            name for index, name in enumerate(self.header) if name and index not in self._used
        ]
        self.reading.note(
            f"{self.file.name}: {total:,} rows under the header in row {self.header_row}"
            + f", beside {repeats} repeats of the header" * bool(repeats)
            + f"; not used: {', '.join(unused[:12])}{', ...' * (len(unused) > 12)}" * bool(unused)
        )

    def _fitted(self, row: list[str], width: int, number: int) -> list[str]:
        if "".join(row[width:]).strip():
            raise InputError(
                f"{self.file}, row {number}: {len(row)} cells under a header of {width}; "
                f"put quotes round a value that holds {self.delimiter!r}"
            )
        return (row + [""] * width)[:width]

    def whole(self) -> tuple[NDArray[np.object_], NDArray[np.int64]]:
        """All chunks as one."""
        chunks, rows = zip(*self.chunks(), strict=True)
        return np.concatenate(chunks), np.concatenate(rows)
