"""Parquet and xlsx as the text of a CSV, so that one reader serves every table.

Their numbers are written with the user's decimal mark, as they will be read with it.
"""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import warnings
from collections.abc import Iterator
from datetime import timedelta
from typing import IO, Any

from mec_env.checks import optional_module

_BATCH_CELLS = 100_000
_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


class Parquet:
    """A Parquet file. `size` is what it says that its columns expand to."""

    def __init__(self, raw: IO[bytes], decimal: str | None) -> None:
        self._arrow, self._compute, self._csv, parquet = (
            optional_module(f"pyarrow{part}", "data")
            for part in ("", ".compute", ".csv", ".parquet")
        )
        self._file, self._decimal = parquet.ParquetFile(raw), decimal
        about = self._file.metadata
        self.size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))

    def text(self) -> Iterator[bytes]:
        """The header, and then the rows."""
        names = self._file.schema_arrow.names
        yield codecs.BOM_UTF8 + _lines([names])
        options = self._csv.WriteOptions(include_header=False)
        for batch in self._file.iter_batches(_BATCH_CELLS // len(names) + 1, use_threads=False):
            columns = self._arrow.table(list(map(self._texts, batch.columns)), names)
            self._csv.write_csv(columns, written := io.BytesIO(), options)
            yield written.getvalue()

    def _texts(self, column: Any) -> Any:
        kinds = self._arrow.types
        if kinds.is_duration(column.type):
            ticks = column.cast("int64").cast("float64", safe=False)
            column = self._compute.divide(ticks, _PER_SECOND[column.type.unit])
        try:
            texts = column.cast("string")
        except self._arrow.ArrowException:  # lists and bytes: blank, which matters only if read
            return self._arrow.nulls(len(column), "string")
        if self._decimal and (kinds.is_floating(column.type) or kinds.is_decimal(column.type)):
            return self._compute.replace_substring(texts, ".", self._decimal)
        return texts


class Workbook:
    """An xlsx file, with the values that its formulas last had."""

    def __init__(self, raw: IO[bytes], decimal: str | None) -> None:
        openpyxl, self._decimal = optional_module("openpyxl", "data"), decimal or "."
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            self._book = openpyxl.load_workbook(raw, read_only=True, data_only=True)

    def sheets(self) -> list[str]:
        """The sheets that show, and have more than notes: a row of two cells or more."""
        shown = (sheet.title for sheet in self._book.worksheets if sheet.sheet_state == "visible")
        with warnings.catch_warnings(action="ignore"):
            widths = {name: (sum(map(bool, row)) for row in self._rows(name)) for name in shown}
            return [name for name, rows in widths.items() if any(width > 1 for width in rows)]

    def text(self, sheet: str) -> Iterator[bytes]:
        """A sheet's rows, with the empty ones, so that each keeps its number."""
        yield codecs.BOM_UTF8
        rows = self._rows(sheet)
        while True:
            with warnings.catch_warnings(action="ignore"):
                batch = list(itertools.islice(rows, 500))
            if not batch:
                return
            yield _lines(batch)

    def _rows(self, name: str) -> Iterator[list[str]]:
        sheet = self._book[name]
        sheet.reset_dimensions()  # some programs state too small a size
        return (list(map(self._text, row)) for row in sheet.iter_rows(values_only=True))

    def _text(self, value: Any) -> str:
        if isinstance(value, timedelta):
            value = value.total_seconds()
        if isinstance(value, float):
            return repr(value).removesuffix(".0").replace(".", self._decimal)
        return "" if value is None else str(value)


def _lines(rows: list[list[str]]) -> bytes:
    csv.writer(text := io.StringIO()).writerows(rows)
    return text.getvalue().encode()
