"""Where kernels' machine code is kept, and how it is written and read.

This takes the place of numba's cache, which cannot use a read-only folder, and which numbers its
files in an index: two processes that write at once can leave the index pointing at the wrong code.
Here a file is named after all that decides its content, and appears whole or not at all.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize, sigutils

from mec_env.files import replacing
from mec_env.kernels.fingerprint import digest, fingerprint

_CHECKSUM_BYTES = 32
_MAY_COMPILE = ContextVar("may_compile", default=True)


class NotCompiledError(RuntimeError):
    """A kernel would have to be compiled, inside `without_compiling`."""


@contextlib.contextmanager
def without_compiling() -> Iterator[None]:
    """Let this thread use only kernels that are compiled already, during a `with` block.

    Yields:
        Nothing.

    Raises:
        NotCompiledError: At the call of a kernel that is neither in memory nor on disk.
    """
    before = _MAY_COMPILE.set(False)
    try:
        yield
    finally:
        _MAY_COMPILE.reset(before)


def _folders() -> list[Path]:
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    package = Path(__file__).parent / "__pycache__"
    homes = os.environ.get("NUMBA_CACHE_DIR"), package, Path(user_cache, "numba")
    return [Path(os.path.expanduser(home), "mec-env").absolute() for home in homes if home]


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def cache_folders() -> tuple[list[Path], Path | None]:
    """Find where machine code is kept: in a folder `mec-env` under one of three places.

    They are `NUMBA_CACHE_DIR`, the `__pycache__` of mec-env's kernels, and `~/.cache/numba`.

    Returns:
        The folders that are read, in order, and the one that is written. That is the first
        writable one, or None, and no folder after it is read.
    """
    folders = _folders()
    for count, folder in enumerate(folders, 1):
        if _is_writable(folder):
            return folders[:count], folder
    return folders, None


@functools.cache
def _explain_wait() -> None:
    """Once in a process."""
    then = "the code is kept for next time"
    if cache_folders()[1] is None:
        then = "there is no folder to keep them, so set NUMBA_CACHE_DIR"
    print(f"mec-env: compiling kernels, which takes some seconds; {then}", file=sys.stderr)


class KernelCache(caching.NullCache):
    """One kernel's files: one for each signature, processor and version of the compiler.

    Args:
        function: The Python function behind the kernel.
    """

    def __init__(self, function: FunctionType) -> None:
        self.function = function

    def _file_name(self, types: tuple[Any, ...], context: Any) -> str | None:
        if (code := fingerprint(self.function)) is None:
            return None
        config: Any = numba.config
        versions = sys.version_info[:2], np.__version__, numba.__version__, llvmlite.__version__
        settings = context.codegen().magic_tuple(), int(config.OPT), config.BOUNDSCHECK
        key = digest(code, list(map(str, types)), versions, settings)
        return f"{self.function.__name__.strip('<>')}-{key[:32]}.bin"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The compiled kernel for a signature, or None, upon which numba compiles it."""
        target_context.refresh()
        types = tuple(sigutils.normalize_signature(sig)[0])
        if (name := self._file_name(types, target_context)) is not None:
            for folder in cache_folders()[0]:
                if (stored := _read(folder / name, types)) is not None:
                    return compiler.CompileResult._rebuild(target_context, *stored)
        if not _MAY_COMPILE.get():
            raise NotCompiledError(f"{self.function.__module__}.{self.function.__name__}{types}")
        _explain_wait()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Keep what numba has compiled. A full disk only means compiling again next time."""
        types = tuple(sigutils.normalize_signature(sig)[0])
        name, folder = self._file_name(types, cres.target_context), cache_folders()[1]
        holds_addresses = cres.library.has_dynamic_globals or cres.lifted
        if name is not None and folder is not None and not holds_addresses:
            data = serialize.dumps((types, cres._reduce()))
            with contextlib.suppress(OSError), replacing(folder / name) as scratch:
                scratch.write_bytes(hashlib.sha256(data).digest() + data)


def _read(path: Path, types: tuple[Any, ...]) -> Any:
    """What `save_overload` wrote, or None if it is missing, damaged or for other types."""
    try:
        content = path.read_bytes()
        checksum, data = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if hashlib.sha256(data).digest() != checksum:
            return None
        stored_types, stored = pickle.loads(data)
    except (OSError, ImportError, AttributeError):  # the last two: an argument's class has moved
        return None
    return stored if stored_types == types else None
