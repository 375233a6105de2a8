"""Threads that help to step a batch."""

from __future__ import annotations

import os
import threading
import weakref
from queue import SimpleQueue
from typing import Any

import numpy as np

from mec_env.kernels.jit import Direct
from mec_env.kernels.layout import Array, Worlds
from mec_env.kernels.step import Episodes
from mec_env.kernels.together import ROWS_PER_CLAIM, advance_together

_advance = Direct(advance_together)
Job = tuple[tuple[Any, ...], SimpleQueue[Exception | None]]


def _serve(jobs: SimpleQueue[Job | None], part: int) -> None:
    while (job := jobs.get()) is not None:
        arguments, results = job
        try:
            _advance.call(*arguments, part)
            results.put(None)
        except Exception as error:
            results.put(error)


class Workers:
    """The threads beside the calling one. They end when this object is dropped."""

    def __init__(self, threads: int) -> None:
        self.process = os.getpid()  # threads do not survive a fork
        self._calls = np.array([0, threads], np.int64)
        self._queues = [SimpleQueue[Job | None]() for _ in range(threads - 1)]
        for part, jobs in enumerate(self._queues, 1):
            threading.Thread(target=_serve, args=(jobs, part), daemon=True).start()
            weakref.finalize(self, jobs.put, None)

    def advance(self, worlds: Worlds, episodes: Episodes, observations: Array) -> None:
        """Step every row."""
        claims = np.zeros(-(-len(observations) // ROWS_PER_CLAIM) + 1, np.int64)
        arguments = worlds, episodes, observations, claims, self._calls
        results = SimpleQueue[Exception | None]()
        for jobs in self._queues:
            jobs.put((arguments, results))
        done = False
        try:
            done = _advance.call(*arguments, 0)
        finally:
            errors = [] if done else [results.get() for _ in self._queues]
        for error in filter(None, errors):
            raise error
