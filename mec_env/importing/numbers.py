"""Numbers as people write them."""

from __future__ import annotations

import contextlib
import math
import re

import numpy as np

from mec_env.checks import LARGEST, Floats
from mec_env.importing.tables import Cells

_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_BARE = re.compile(r"[-+.0-9eE]*")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[., '])\d{3}((?P=mark)\d{3})*(?P<rest>[.,]\d+)?")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_SIGNS = _FULL_WIDTH | str.maketrans(
    {"\N{MINUS SIGN}": "-", "\xa0": " ", "\u202f": " ", "\u2019": "'", "°": ""}
)


def read_number(text: str, decimal: str, certain: bool, grouping: bool) -> float:
    """The value of a text. `decimal` is the file's likely mark; `certain` if the user gave it."""
    if not text.isascii():
        text = text.translate(_SIGNS).strip()
    if grouping and (match := _GROUPED.fullmatch(text)):
        mark = match["mark"]
        could_be_decimal = mark in ".," and not match["rest"] and text.count(mark) == 1
        if could_be_decimal and mark != decimal and not certain:
            fix = "say which with --decimal . or --decimal ,"
            raise ValueError(f"{mark!r} could mark decimals or thousands; {fix}")
        if not (could_be_decimal and mark == decimal) and (match["rest"] or "?")[0] != mark:
            text = text.replace(mark, "")
    text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text) or not math.isfinite(value := float(text)):
        raise ValueError("it must be a number")
    return value


def may_be_grouped(cells: Cells) -> bool:
    """Whether a column has marks, and each of them could stand between thousands."""
    joined = "".join(cells.texts)
    marked = (text for text in cells.texts if "." in text or "," in text)
    return ("." in joined or "," in joined) and all(map(_GROUPED.fullmatch, marked))


def numbers_of(
    cells: Cells, low: float = 0.0, high: float = LARGEST, *, grouping: bool = True, hint: str = ""
) -> Floats:
    """Each row's number, from `low` to `high`. Without `grouping`, any mark is a decimal one."""
    given = cells.table.reading.decimal
    decimal = given or ("," if cells.table.header.delimiter == ";" else ".")
    values = np.full(len(cells.texts), np.nan)
    if (decimal == "." or not grouping) and _BARE.fullmatch("".join(cells.texts)):
        with contextlib.suppress(ValueError):  # the usual case, read at once
            values = np.fromiter(map(float, cells.texts), np.float64)
    for index in np.flatnonzero(~np.isfinite(values)).tolist():
        try:
            values[index] = read_number(cells.texts[index], decimal, given is not None, grouping)
        except ValueError as error:
            raise cells.error(index, str(error)) from None
    for index in np.flatnonzero((values < low) | (values > high))[:1].tolist():
        raise cells.error(index, f"it must be from {low:g} to {high:g}{hint}")
    return np.asarray(values[cells.codes])
