"""Times as people write them, in seconds."""

from __future__ import annotations

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from mec_env.checks import Floats, InputError
from mec_env.importing.columns import simplified
from mec_env.importing.numbers import numbers_of
from mec_env.importing.tables import Cells

UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "day": 86400.0}
_NAMED_UNITS = {"minute": "min", "hour": "h", "day": "day", "timems": "ms", "timestampms": "ms"}
_EPOCHS = 3e8, 4.2e9  # 1979 to 2103, in seconds
_SERIALS = 36_526, 55_000  # 2000 to 2050, in the days that spreadsheets count
_NUMERIC = re.compile(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?")
_ZONE = re.compile(r":\d\d([.,]\d+)? ?(Z|[-+]\d\d(:?\d\d)?)$")


class Clock:
    """Reads one column of times. Its first chunk settles the form, and the others must keep it."""

    def __init__(self, slot_seconds: float) -> None:
        self._slot_seconds = slot_seconds
        self._unit: float | None = None
        self._limits = 0.0, 1e20
        self._formats: list[str] = []
        self._zoned = False
        self._doubt: InputError | None = None
        self._readings: list[dict[str, Floats]] = []

    def add(self, cells: Cells) -> None:
        """Read a chunk."""
        if not self._readings:
            self._settle(cells)
        if self._unit is None:
            self._readings.append(self._dates(cells))
        else:
            hint = ", like the rows above; or give --time-unit"
            values = numbers_of(cells, *self._limits, grouping=False, hint=hint)
            # A fraction of a day or an hour is rarely written finely enough to give whole seconds.
            self._readings.append({"": (values * self._unit).round(0 if self._unit >= 3600 else 6)})

    def seconds(self) -> Floats:
        """The time of every row."""
        if len(self._formats) > 1 and self._doubt is not None:
            raise self._doubt
        form = self._formats[0] if self._formats else ""
        return np.concatenate([reading[form] for reading in self._readings])

    def _settle(self, cells: Cells) -> None:
        reading, first = cells.table.reading, cells.texts[0]
        if reading.time_format is not None:
            self._formats = [reading.time_format]
        elif _NUMERIC.fullmatch(first):
            self._unit = self._unit_of(cells, float(first.replace(",", ".")))
        elif re.match(r"\d{4}", first):
            self._formats, self._zoned = ["ISO8601"], bool(_ZONE.search(_as_iso(first)))
        else:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                orders = [True] if re.match(r"\d+\.\d+\.", first) else [True, False]
                guesses = [guess_datetime_format(first, dayfirst=order) for order in orders]
            self._formats = list(dict.fromkeys(filter(None, guesses)))
            if not self._formats:
                raise cells.error(0, "write ISO 8601 or epoch times, or give --time-format")

    def _unit_of(self, cells: Cells, first: float) -> float:
        reading, name = cells.table.reading, simplified(cells.name)
        unit = reading.time_unit or _NAMED_UNITS.get(name)
        if unit is None and name == "slot":
            return self._slot_seconds
        if unit is None:
            if re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d{4}|\d{6})?", cells.texts[0]):
                raise cells.error(
                    0, "that could be a date or a number; give --time-format or --time-unit"
                )
            values = numbers_of(cells, high=1e20, grouping=False)
            if _SERIALS[0] < values.min() and values.max() < _SERIALS[1]:
                raise cells.error(
                    0, "that could be a spreadsheet's date; give --time-unit day or s"
                )
            fitting = [
                u for u in ("s", "ms", "us", "ns") if _EPOCHS[0] <= first * UNITS[u] < _EPOCHS[1]
            ]
            if not fitting and first >= _EPOCHS[0]:
                raise cells.error(0, "that is no likely epoch time; give --time-unit")
            unit = fitting[0] if fitting else "s"
            low, high = _EPOCHS if fitting else (0.0, _EPOCHS[0])
            self._limits = low / UNITS[unit], high / UNITS[unit]
            reading.note(
                f"{cells.table.file.name}: times were read in {unit}; --time-unit changes that"
            )
        return UNITS[unit]

    def _dates(self, cells: Cells) -> dict[str, Floats]:
        """The times under each format that still fits."""
        texts, readings, wrong = cells.texts, {}, 0
        if self._formats == ["ISO8601"]:
            texts = list(map(_as_iso, texts))
            for index, text in enumerate(texts):
                if bool(_ZONE.search(text)) != self._zoned:
                    raise cells.error(
                        index,
                        "write every time like the first: ISO 8601, "
                        + ("with" if self._zoned else "without")
                        + " a zone",
                    )
        for form in self._formats:
            try:
                dates: Any = pd.to_datetime(texts, format=form, utc=True, errors="coerce")
            except ValueError as error:
                raise InputError(f"time_format {form!r} cannot be used: {error}") from None
            if dates.isna().any():
                wrong = max(wrong, int(dates.isna().argmax()))
            else:
                readings[form] = (dates.as_unit("us").asi8 / 1e6)[cells.codes]
        if not readings:
            raise cells.error(
                wrong,
                f"it is no time of the form {self._formats[0]}; correct it, or give --time-format",
            )
        self._formats = list(readings)
        if len(readings) > 1 and not np.array_equal(*readings.values()):
            options = " or ".join(map(repr, readings))
            self._doubt = self._doubt or cells.error(
                0, f"day and month could be swapped; give --time-format {options}"
            )
        return readings


def _as_iso(text: str) -> str:
    return text.upper().replace(",", ".").replace(" UTC", "Z").replace(" GMT", "Z")
