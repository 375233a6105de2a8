"""Which encoding a text is in."""

from __future__ import annotations

import codecs
import itertools
from pathlib import Path

import charset_normalizer

from mec_env.checks import InputError
from mec_env.files import marked_encoding
from mec_env.importing.reading import Reading
from mec_env.importing.sources import Source

_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp932",
    "gb18030",
    "cp949",
    "big5",
    "cp850",
    "mac_roman",
]


def encoding_of(source: Source, reading: Reading) -> str:
    """The file's mark, else the user's choice, else UTF-8 if it fits, else a noted guess."""
    path, file = source
    with file.open("rb") as stream:
        head = stream.read(8)
    marked = marked_encoding(head)
    if marked != "utf-8-sig" or head.startswith(codecs.BOM_UTF8):
        return marked
    if reading.encoding is not None:
        try:
            "".encode(reading.encoding)
        except LookupError:
            raise InputError(
                f"unknown encoding {reading.encoding!r}; try cp1252 or utf-8"
            ) from None
        return reading.encoding
    if _is_utf8(file):
        return marked
    with file.open("rb") as stream:
        sample = b"".join(itertools.islice((line for line in stream if not line.isascii()), 500))
    partly = sample.decode("utf-8", "replace")
    broken = partly.count("\ufffd")
    if len(partly) - len(partly.encode("ascii", "ignore")) > 3 * broken:
        line = next((line for line in partly.splitlines() if "\ufffd" in line), "")
        raise InputError(
            f"{path}: most of it is UTF-8, but not the line {line[:60]!r}; "
            "correct that, or give --encoding"
        )
    matches = list(charset_normalizer.from_bytes(sample[:500_000], cp_isolation=_CODE_PAGES))
    # A few names are little evidence, so the commonest code page wins unless it reads worse.
    western = [m for m in matches if "cp1252" in m.could_be_from_charset]
    clearly_other = matches and not (western and western[0].chaos <= matches[0].chaos + 0.05)
    guess = matches[0].encoding if clearly_other else "cp1252"
    reading.note(f"{path.name} is not UTF-8 and was read as {guess}; --encoding changes that")
    return guess


def _is_utf8(file: Path) -> bool:
    try:
        with file.open(encoding="utf-8") as stream:
            while stream.read(2**22):
                pass
    except UnicodeDecodeError:
        return False
    return True
