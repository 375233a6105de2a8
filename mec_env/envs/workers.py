"""Threads that step parts of a batch at once."""

from __future__ import annotations

import os
import threading
import weakref
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

Job = tuple[Callable[..., Any], tuple[Any, ...]]


def _serve(jobs: SimpleQueue[Job | None], results: SimpleQueue[Exception | None]) -> None:
    while (job := jobs.get()) is not None:
        try:
            job[0](*job[1])
            results.put(None)
        except Exception as error:
            results.put(error)


class Workers:
    """Runs a kernel over a range of rows, cut into one part for each thread.

    The calling thread takes a part itself. A bare queue wakes the others, since a future's
    bookkeeping would take much of a batch's few hundred microseconds.
    """

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self.process = os.getpid()  # threads do not survive a fork
        self._jobs: SimpleQueue[Job | None] = SimpleQueue()
        self._results: SimpleQueue[Exception | None] = SimpleQueue()
        for _ in range(threads - 1):
            threading.Thread(target=_serve, args=(self._jobs, self._results), daemon=True).start()
            weakref.finalize(self, self._jobs.put, None)

    def run(self, kernel: Callable[..., Any], arguments: tuple[Any, ...], rows: int) -> None:
        """Call `kernel(*arguments, start, stop)` over all rows, and wait for every part."""
        for part in range(1, self.threads):
            limits = rows * part // self.threads, rows * (part + 1) // self.threads
            self._jobs.put((kernel, (*arguments, *limits)))
        try:
            kernel(*arguments, 0, rows // self.threads)
        finally:
            errors = [self._results.get() for _ in range(self.threads - 1)]
        for error in filter(None, errors):
            raise error
