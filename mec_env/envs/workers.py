"""Threads that help to step a batch."""

from __future__ import annotations

import math
import os
import threading
import time
import weakref
from queue import SimpleQueue

import numpy as np

from mec_env.kernels.jit import Direct
from mec_env.kernels.layout import Array, Worlds
from mec_env.kernels.step import Episodes
from mec_env.kernels.together import CALL, CLAIMS, FINISHED, ROWS_PER_RUN, advance_together

_advance = Direct(advance_together)


class _Helper(threading.Thread):
    """Sleeps until it is sent some observations, and ends when it is sent None."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(daemon=True)
        self.arguments, self.bell = arguments, SimpleQueue[Array | None]()
        self.asleep = True
        self.writing_to: Array | None = None
        self.error: Exception | None = None
        self.start()

    def run(self) -> None:
        try:
            while (observations := self.bell.get()) is not None:
                _advance.call(*self.arguments, observations)
                self.asleep = True
        except Exception as error:
            self.error = error


class Workers:
    """The helpers of the calling thread, for one set of arrays. They end when this is dropped."""

    def __init__(self, worlds: Worlds, episodes: Episodes, threads: int) -> None:
        self._worlds, self._episodes, self._process = worlds, episodes, os.getpid()
        self._board = np.zeros(CLAIMS + math.ceil(len(worlds.heads) / ROWS_PER_RUN), np.int64)
        self._helpers = [
            _Helper(worlds, episodes, self._board, part, threads) for part in range(1, threads)
        ]
        self._sound = True
        for helper in self._helpers:
            weakref.finalize(self, helper.bell.put, None)

    def serve(self, worlds: Worlds) -> bool:
        """Whether they can go on: not with other arrays, after a failed call, or after a fork."""
        return self._sound and worlds is self._worlds and self._process == os.getpid()

    def advance(self, observations: Array) -> None:
        """Step every row."""
        self._sound = False
        for helper in self._helpers:
            helper.writing_to = observations  # keeps it alive, even if the caller is interrupted
            if helper.asleep:
                helper.asleep = False
                helper.bell.put(observations)
        board, threads = self._board, len(self._helpers) + 1
        done = _advance.call(self._worlds, self._episodes, board, 0, threads, observations)
        while not done:
            time.sleep(5e-5)
            for helper in self._helpers:
                if helper.error is not None:
                    raise helper.error
            done = board[FINISHED] == board[CALL] * (len(board) - CLAIMS)
        self._sound = True
