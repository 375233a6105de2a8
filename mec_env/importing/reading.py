"""What the user has said about the files, what is noted on the way, and their encodings."""

from __future__ import annotations

import codecs
import dataclasses
import itertools
from pathlib import Path

import charset_normalizer

from mec_env.checks import InputError
from mec_env.files import marked_encoding

MAX_BYTES = 2**30
_ARCHIVES = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\x1f\x8b": "compressed",
    b"\xd0\xcf\x11": "a workbook",
}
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


@dataclasses.dataclass
class Reading:
    """Choices that settle what a file leaves open, and notes for the summary."""

    columns: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    encoding: str | None = None
    decimal: str | None = None
    time_format: str | None = None
    time_unit: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    used_columns: set[str] = dataclasses.field(default_factory=set)

    def note(self, text: str) -> None:
        """Tell the user something, once."""
        if text not in self.notes:
            self.notes.append(text)

    def encoding_of(self, file: Path) -> str:
        """The file's mark, else the user's choice, else UTF-8 if it fits, else a noted guess."""
        with file.open("rb") as stream:
            head = stream.read(8)
        for magic, kind in _ARCHIVES.items():
            if head.startswith(magic):
                raise InputError(f"{file}: this is {kind}; unpack it, or save it as CSV")
        marked = marked_encoding(head)
        if marked != "utf-8-sig" or head.startswith(codecs.BOM_UTF8):
            return marked
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
            except LookupError:
                raise InputError(
                    f"unknown encoding {self.encoding!r}; try cp1252 or utf-8"
                ) from None
            return self.encoding
        if _is_utf8(file):
            return marked
        with file.open("rb") as stream:
            sample = b"".join(
                itertools.islice((line for line in stream if not line.isascii()), 500)
            )
        partly = sample.decode("utf-8", "replace")
        broken = partly.count("\ufffd")
        if len(partly) - len(partly.encode("ascii", "ignore")) > 3 * broken:
            line = next((line for line in partly.splitlines() if "\ufffd" in line), "")
            raise InputError(
                f"{file}: most of it is UTF-8, but not the line {line[:60]!r}; "
                "correct that, or give --encoding"
            )
        matches = list(charset_normalizer.from_bytes(sample[:500_000], cp_isolation=_CODE_PAGES))
        # A few names are little evidence, so the commonest code page wins unless it reads worse.
        western = [m for m in matches if "cp1252" in m.could_be_from_charset]
        clearly_other = matches and not (western and western[0].chaos <= matches[0].chaos + 0.05)
        guess = matches[0].encoding if clearly_other else "cp1252"
        self.note(f"{file.name} is not UTF-8 and was read as {guess}; --encoding changes that")
        return guess


def _is_utf8(file: Path) -> bool:
    try:
        with file.open(encoding="utf-8") as stream:
            while stream.read(2**22):
                pass
    except UnicodeDecodeError:
        return False
    return True
