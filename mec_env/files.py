"""Reading text as people save it, and writing files so that a crash loses nothing."""

from __future__ import annotations

import codecs
import json
import numbers
import os
import re
import secrets
import tomllib
import warnings
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mec_env.checks import InputError, show

PathLike = str | os.PathLike[str]
MAX_DOCUMENT_BYTES = 2**30
_DEEPEST = 24
_MOST_DIGITS = 300
_HALF_PAIR = re.compile("[\ud800-\udfff]")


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
    return parse_json(read_text(path), path)


def parse_json(text: str, path: object) -> Any:
    """As `read_json`, for the text of a file that has been read."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found:
                raise InputError(f"{path}: key {key!r} appears twice in one object; keep one")
            found[key] = value
        return found

    try:
        document = json.loads(text, object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}: not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}"
        ) from None
    except InputError:
        raise
    except (RecursionError, ValueError) as error:
        raise _beyond_limits(path, isinstance(error, RecursionError)) from None
    return _within_limits(document, path)


def read_toml(path: PathLike) -> Any:
    """The contents of a TOML file."""
    text = re.sub(r"\r\n?", "\n", read_text(path))
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    except (RecursionError, ValueError) as error:
        raise _beyond_limits(path, isinstance(error, RecursionError)) from None
    return _within_limits(document, path)


def _beyond_limits(path: object, deep: bool) -> InputError:
    if deep:
        return InputError(f"{path}: it is nested too deeply; the limit is {_DEEPEST} levels")
    return InputError(f"{path}: an integer has more than {_MOST_DIGITS} digits; correct it")


def _within_limits(document: Any, path: object) -> Any:
    """Refuse what parses, but is too much for NumPy, a float or UTF-8 further on."""
    level, largest = [[document]], 10**_MOST_DIGITS
    for _ in range(_DEEPEST + 1):
        values = [value for group in level for value in group if type(value) is not float]
        for value in values:
            if isinstance(value, int) and abs(value) >= largest:
                raise _beyond_limits(path, deep=False)
            if isinstance(value, str) and not value.isascii() and _HALF_PAIR.search(value):
                raise InputError(f"{path}: the text {show(value)} has half a character; correct it")
        level = [value for value in values if isinstance(value, list)]
        level += [[*value, *value.values()] for value in values if isinstance(value, dict)]
    if level:
        raise _beyond_limits(path, deep=True)
    return document


def check_format(document: Any, kind: str, current: int) -> None:
    """Refuse a stored document whose format version this release cannot read."""
    if not isinstance(document, dict):
        raise InputError(f"a {kind} must be an object with named keys, not {show(document)}")
    if "format" not in document:
        raise InputError(f'the {kind} has no format; add "format": {current}')
    version = document["format"]
    if isinstance(version, bool) or not isinstance(version, numbers.Real):
        raise InputError(
            f"the {kind}'s format {show(version)} is not format {current}: it must be a number; "
            f"write {current}, without quotes"
        )
    if version != current:
        raise InputError(
            f"the {kind}'s format is {show(version)}, and this release reads format {current}; "
            "correct it, or upgrade mec-env"
        )


def check_shape(value: Any, shape: Any, where: str) -> None:
    """Refuse stored values that a reader could not use. `where` names them in the message.

    A shape is `str`, `bool`, `float` (any finite number), `float | None`, `[shape]` for a list with
    something in it, or a dict of shapes. There "key?" may be absent or null, and "*" is every key.
    """
    if isinstance(shape, dict) and isinstance(value, dict):
        for key, inner in shape.items():
            for name in value if key == "*" else [key.removesuffix("?")]:
                if name not in value and name == key:
                    raise InputError(f"{where}: {name} is missing")
                if value.get(name) is not None or not key.endswith("?"):
                    check_shape(value[name], inner, f"{where}: {name}")
    elif isinstance(shape, list) and isinstance(value, list) and value:
        for item in value:
            check_shape(item, shape[0], f"{where}: an entry")
    elif isinstance(shape, dict | list):
        wanted = "an object" if isinstance(shape, dict) else "a list with something in it"
        raise InputError(f"{where} is {show(value)}; it must be {wanted}")
    else:
        plain = float(value) if type(value) is int else value
        if not isinstance(plain, shape) or (isinstance(plain, float) and not abs(plain) < 1e100):
            wanted = {str: "text", bool: "true or false"}.get(shape, "a finite number")
            raise InputError(f"{where} is {show(value)}; it must be {wanted}")


def check_lengths(lists: Iterable[Sized | None], where: str) -> None:
    """Refuse stored lists that should each have a value for every instance, but differ."""
    lengths = sorted({len(values) for values in lists if values is not None})
    if len(lengths) > 1:
        raise InputError(f"{where}: its lists have from {lengths[0]} to {lengths[-1]} instances")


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
