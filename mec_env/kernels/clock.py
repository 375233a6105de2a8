"""A clock that stands still while code is compiled or loaded, so that only the work is timed."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Iterator
from typing import Any

from numba.core import event


class _Pauses(threading.local):
    """One thread's pauses. They nest, as a kernel compiles the kernels that it calls."""

    depth, began, seconds = 0, 0.0, 0.0

    def begin(self) -> None:
        if self.depth == 0:
            self.began = time.perf_counter()
        self.depth += 1

    def end(self) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.seconds += time.perf_counter() - self.began


class _WhileCompiling(event.Listener):
    """numba holds one lock whenever it compiles a function or reads one from disk."""

    def on_start(self, happened: Any) -> None:
        _PAUSES.begin()

    def on_end(self, happened: Any) -> None:
        _PAUSES.end()


_PAUSES = _Pauses()
event.register("numba:compiler_lock", _WhileCompiling())


def clock() -> float:
    """Read a clock that leaves out numba's compiling and all `untimed` blocks of this thread.

    Returns:
        Seconds from an arbitrary start. Only differences within one thread mean anything.
    """
    return (_PAUSES.began if _PAUSES.depth else time.perf_counter()) - _PAUSES.seconds


@contextlib.contextmanager
def untimed() -> Iterator[None]:
    """Stop the `clock` during a `with` block, such as one that reads a network's weights.

    Yields:
        Nothing.
    """
    _PAUSES.begin()
    try:
        yield
    finally:
        _PAUSES.end()
