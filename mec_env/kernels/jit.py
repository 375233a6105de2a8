"""How kernels are compiled and where their machine code is kept."""

from __future__ import annotations

import functools
import hashlib
import inspect
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])


def _sources(function: Any, found: dict[Path, None]) -> dict[Path, None]:
    """Add a function's file, and those of all the compiled functions within its reach."""
    if (source := Path(inspect.getfile(function))) not in found:
        found[source] = None
        for value in filter(numba.extending.is_jitted, function.__globals__.values()):
            _sources(value.py_func, found)
    return found


@functools.cache
def cache_folder(package: Path, *called: Path) -> str | None:
    """A writable folder for the machine code of one package of kernels, or None.

    numba notices a change only in a kernel's own file, not in the files of those it calls. So the
    folder is named after all the sources that can end up in the code.
    """
    digest = hashlib.sha256()
    for folder in sorted({Path(__file__).parent, package, *called}):
        for source in sorted(folder.glob("*.py")):
            digest.update(source.read_bytes())
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    homes = [os.environ.get("NUMBA_CACHE_DIR"), package / "__pycache__", Path(user_cache, "numba")]
    for home in filter(None, homes):
        folder = Path(home, f"mec-env-{digest.hexdigest()[:16]}")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return str(folder)
    return None


def _compiled(function: Function, **options: Any) -> Function:
    # Kernels are serial and release the GIL: parallel=True kills forked workers under GNU OpenMP.
    # They never allocate, so reference counting (_nrt) is off, and with it its atomic operations.
    options |= {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    return cast("Function", numba.njit(**options)(function))


def helper(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    return _compiled(function, no_cpython_wrapper=True)


def small(function: Function) -> Function:
    """Compile a helper so short that calling it would cost more than its body."""
    return _compiled(function, no_cpython_wrapper=True, forceinline=True)


def pasted(function: Function) -> Function:
    """Compile a helper into its callers, which is how numba lets it return records."""
    return _compiled(function, inline="always")


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep its machine code on disk where possible."""
    sources, folder = _sources(function, {}), None
    if all(map(Path.is_file, sources)):  # not so in a notebook
        folder = cache_folder(*dict.fromkeys(path.parent for path in sources))
    config: Any = numba.config
    previous, config.CACHE_DIR = config.CACHE_DIR, folder or ""
    try:
        compiled = _compiled(function, cache=folder is not None)
    finally:
        config.CACHE_DIR = previous
    _NOTICE.kept[compiled] = folder is not None
    return compiled


class _Notice(event.Listener):
    """Explains the wait, once in a process, when a kernel is not found on disk."""

    def __init__(self) -> None:
        self.kept: dict[Any, bool] = {}  # for each kernel, whether its code will be
        self.given = False

    def on_start(self, happened: Any) -> None:
        if not self.given and (kept := self.kept.get(happened.data["dispatcher"])) is not None:
            self.given = True
            then = "the code is kept for next time" if kept else "there is no folder to keep them"
            print(f"mec-env: compiling kernels, which takes some seconds; {then}", file=sys.stderr)

    def on_end(self, happened: Any) -> None:
        """Nothing follows."""


event.register("numba:compile", _NOTICE := _Notice())


def entry_point(function: Any, *arguments: Any) -> Callable[..., Any]:
    """A kernel for the types of some arguments, to be called without numba's type dispatch.

    Working out the type of a bundle of arrays takes longer than a step does. Calls must pass
    arrays of the same dtype, rank and layout.
    """
    if numba.extending.is_jitted(function):  # not so under NUMBA_DISABLE_JIT
        function = function.compile(tuple(map(numba.typeof, arguments)))
    return cast("Callable[..., Any]", function)


def direct(function: Any) -> Callable[..., Any]:
    """Call a kernel whose first argument is `Worlds` through its `entry_point`."""
    entries: dict[bool | None, Callable[..., Any]] = {}

    def call(*arguments: Any) -> Any:
        if (exact := arguments[0].exact) not in entries:
            entries[exact] = entry_point(function, *arguments)
        return entries[exact](*arguments)

    return call
