"""Reading text as people save it, and writing files so that a crash loses nothing."""

from __future__ import annotations

import codecs
import json
import os
import secrets
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mec_env.checks import InputError, show

PathLike = str | os.PathLike[str]
MAX_DOCUMENT_BYTES = 2**30


def existing_file(path: PathLike, limit: int = MAX_DOCUMENT_BYTES) -> Path:
    """The path of a file that exists, is not empty and is at most `limit` bytes long."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"{file}: {'is not a file' if file.exists() else 'no such file'}")
    size = file.stat().st_size
    if size == 0:
        raise InputError(f"{file}: the file is empty")
    if size > limit:
        raise InputError(
            f"{file}: the file has {size / 2**20:,.0f} MiB and the limit is "
            f"{limit / 2**20:,.0f} MiB; use a part of it"
        )
    return file


def marked_encoding(head: bytes) -> str:
    """The Unicode encoding that a file's first bytes show: by its mark, or by its zero bytes."""
    return json.detect_encoding(head.removeprefix(codecs.BOM_UTF8)).replace("utf-8", "utf-8-sig")


def read_text(path: PathLike) -> str:
    """The text of a file in UTF-8, -16 or -32, or else, with a warning, in Windows-1252."""
    file = existing_file(path)
    raw = file.read_bytes()
    encoding = marked_encoding(raw[:8])
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig" or b"\0" in raw:
            raise InputError(f"{file}: not a text file, or cut short ({error.reason})") from None
        warnings.warn(f"{file} is not UTF-8; reading it as Windows-1252", stacklevel=2)
        text = raw.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a")


def read_json(path: PathLike) -> Any:
    """The contents of a JSON file. A key that an object has twice is an error."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found:
                raise InputError(f"{path}: key {key!r} appears twice in one object; keep one")
            found[key] = value
        return found

    try:
        return json.loads(read_text(path), object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}: not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}"
        ) from None
    except RecursionError:
        raise InputError(f"{path}: the JSON is nested too deeply") from None


def check_format(document: Any, kind: str, current: int) -> None:
    """Refuse a stored document whose format version this release cannot read."""
    if not isinstance(document, dict):
        raise InputError(f"a {kind} must be an object with named keys, not {show(document)}")
    if "format" not in document:
        raise InputError(f'the {kind} has no format; add "format": {current}')
    version = document["format"]
    if isinstance(version, bool) or version != current:
        raise InputError(
            f"the {kind}'s format is {show(version)}, and this release reads format {current}; "
            "correct it, or upgrade mec-env"
        )


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a scratch path that takes the place of `path`, whole, if the block succeeds."""
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise InputError(f"{path} is a folder; give the name of a file")
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{target.stem}.{secrets.token_hex(4)}.part{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: PathLike, document: Any, indent: int | None = 1) -> None:
    """Write JSON atomically."""
    text = json.dumps(document, indent=indent, ensure_ascii=False, allow_nan=False)
    write_text(path, text + "\n")
