"""From the file that the user names to plain text, through whatever packs it."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import lzma
import re
import shlex
import tarfile
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from mec_env.checks import InputError, MissingExtraError
from mec_env.files import PathLike, existing_file
from mec_env.importing import typed
from mec_env.importing.reading import Reading, listed

_KINDS = {
    "gzip file": rb"\x1f\x8b",
    "bz2 file": rb"BZh\d(1AY&SY|\x17rE8P)",
    "xz file": rb"\xfd7zXZ",
    "zip archive or workbook": rb"PK(\x03\x04|\x05\x06)",
    "tar archive": rb"(?s).{257}ustar(\0| {2}\0)",
    "Parquet file": rb"PAR1[\0-\x1f]",
}
_DECOMPRESSORS = {"bz2 file": bz2.BZ2Decompressor, "xz file": lzma.LZMADecompressor}
_UNREAD = {
    "an old or encrypted workbook": rb"\xd0\xcf\x11",
    "compressed by zstd": rb"\x28\xb5\x2f\xfd",
    "a 7z or RAR archive": rb"7z\xbc\xaf|Rar!\x1a",
    "an Arrow, HDF5, NumPy, SQLite or pickle file": (
        rb"ARROW1\0|\x89HDF|\x93NUMPY|SQLite format 3\0|\x80[\x02-\x05]"
    ),
}
# What lies beside data in a folder, an archive or a workbook, unless it is named as a table is.
_ASIDE = re.compile(
    r"(^|/)(__MACOSX/|\.[^/]|~\$|_SUCCESS$|Thumbs\.db$|desktop\.ini$|notes$|[^/]*\.(md|pdf|png)$"
    r"|(read ?me|licen[cs]e|notice|copying|citation)(?![^/]*\.(csv|tsv|jsonl|parquet))[^/]*$)",
    re.IGNORECASE,
)
_MOST_LAYERS = 4


class Source(NamedTuple):
    """A file as the user named it, and the file that has its text."""

    path: Path
    text: Path


def files_in(paths: list[PathLike], reading: Reading) -> tuple[list[Path], bool]:
    """The files of data in some files and folders, and whether more than one file was asked for."""
    given, files = [Path(path).expanduser() for path in paths], []
    for path in given:
        inside = sorted(f.relative_to(path).as_posix() for f in path.rglob("*") if f.is_file())
        data = [path / name for name in inside if not _ASIDE.search(name)]
        if path.is_dir() and not data:
            raise InputError(f"{path}: it holds no file with data")
        if aside := list(filter(_ASIDE.search, inside)):
            reading.note(f"{path.name}: not read: {listed(aside)}")
        files += data or [path]
    return files, len(given) > 1 or given[0].is_dir()


def unpacked(path: PathLike, limit: int, reading: Reading) -> Source:
    """The text in a file, of at most `limit` bytes. `archive/name` is a member or a sheet."""
    path = Path(path).expanduser()
    outer = next((parent for parent in path.parents if parent.is_file()), path)
    file, part = existing_file(outer, limit), _Part(outer, path.relative_to(outer).as_posix())
    for _ in range(_MOST_LAYERS):
        with file.open("rb") as stream:
            head = stream.read(265)
        for kind in (kind for kind, magic in _UNREAD.items() if re.match(magic, head)):
            raise InputError(f"{path}: this is {kind}, which is not read; save it as CSV")
        found = next((kind for kind, magic in _KINDS.items() if re.match(magic, head)), None)
        if found is None:
            if part.wanted != ".":
                raise InputError(f"{path}: no such file")
            return Source(path, file)
        try:
            file = _written(_contents(file, found, part, limit, reading), path, limit, reading)
        except (InputError, MissingExtraError):
            raise
        except Exception as error:  # each library has errors of its own, and lets others through
            cause = str(error)[:200] or type(error).__name__
            raise InputError(f"{path}: this {found} cannot be unpacked: {cause}") from None
    raise InputError(f"{path}: it is packed {_MOST_LAYERS} times or more; unpack it")


class _Part:
    """Which member or sheet is meant. `wanted` is "." when none, or no more, is named."""

    def __init__(self, outer: Path, wanted: str) -> None:
        self.outer, self.wanted = outer, wanted

    def among(self, names: list[str], kind: str) -> str:
        for name in names:
            if (wanted := PurePosixPath(self.wanted)).is_relative_to(name):
                self.outer, self.wanted = self.outer / name, str(wanted.relative_to(name))
                return name
        names = [name for name in names if not _ASIDE.search(name)]
        if not names:
            raise InputError(f"{self.outer}: it holds no {kind} with data")
        if len(names) == 1 and self.wanted == ".":
            return names[0]
        raise InputError(
            f"{self.outer}: it holds the {kind}s {listed(names)}; "
            f"name one, as in {shlex.quote(str(self.outer / names[0]))}"
        )


def _contents(file: Path, kind: str, part: _Part, limit: int, reading: Reading) -> Iterator[bytes]:
    """What one layer holds."""
    size = file.stat().st_size
    with file.open("rb") as raw, contextlib.ExitStack() as stack:
        pieces: Iterator[bytes]
        if kind == "gzip file":
            pieces = _pieces(gzip.GzipFile(fileobj=raw))
        elif kind in _DECOMPRESSORS:
            pieces = _streams(raw, _DECOMPRESSORS[kind])
        elif kind == "Parquet file":
            table = typed.Parquet(raw, reading.decimal)
            _check_size(table.size, part.outer, limit)
            pieces = table.text()
        elif kind == "tar archive":
            tar = stack.enter_context(tarfile.open(fileobj=raw, mode="r:"))
            name = part.among([member.name for member in tar if member.isfile()], "file")
            pieces = _pieces(tar.extractfile(name))
        else:
            pieces = _zipped(raw, part, limit, reading)
        for piece in pieces:
            reading.report("unpacking", part.outer, raw.tell(), size)
            yield piece
    reading.report("unpacking", part.outer, size, size)


def _zipped(raw: IO[bytes], part: _Part, limit: int, reading: Reading) -> Iterator[bytes]:
    with zipfile.ZipFile(raw) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/")]
        if "xl/workbook.xml" in names:
            _check_size(sum(member.file_size for member in archive.infolist()), part.outer, limit)
            book = typed.Workbook(raw, reading.decimal)
            yield from book.text(part.among(book.sheets(), "sheet"))
        elif "[Content_Types].xml" in names or "META-INF/manifest.xml" in names:
            raise InputError(f"{part.outer}: of office files only xlsx is read; save it as that")
        else:
            yield from _pieces(archive.open(part.among(names, "file")))


def _streams(raw: IO[bytes], new: Any) -> Iterator[bytes]:
    """All streams of a file. `bz2.open` and `lzma.open` end in silence at padding or a bad one."""
    stream = new()
    while data := raw.read(2**20):
        while data or not (stream.eof or stream.needs_input):
            if stream.eof:
                if not (data := data.lstrip(b"\0")):
                    break
                stream = new()
            yield stream.decompress(data, 2**20)
            data = stream.unused_data if stream.eof else b""
    if not stream.eof:
        raise EOFError("it is cut short")


def _pieces(stream: Any) -> Iterator[bytes]:
    with stream:
        while piece := stream.read(2**20):
            yield piece


def _written(pieces: Iterable[bytes], path: Path, limit: int, reading: Reading) -> Path:
    """A scratch file of the pieces. The limit stops the unpacking, whatever a header claims."""
    file = reading.scratch_file()
    with file.open("wb") as stream:
        for piece in pieces:
            _check_size(stream.tell() + len(piece), path, limit)
            stream.write(piece)
    if file.stat().st_size == 0:
        raise InputError(f"{path}: what it holds is empty")
    return file


def _check_size(size: int, path: Path, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"{path}: it expands to more than the limit of {limit / 2**20:,.0f} MiB; "
            "use a part of it"
        )
