"""Stepping one batch from several threads.

A batch takes a few hundred microseconds. Waking a thread takes tens, and so does running any Python
on a second core. So a helper stays inside its kernel from one call to the next, spinning briefly
in between. Rows are claimed in short runs. Each thread begins with its own, which stay in its
core's cache, and then takes what a slower or sleeping one has left.

`board` is an int64 array: the number of the current call, the address of its observations, the
count of runs ever finished, and for each run the last call in which it was claimed.
"""

from __future__ import annotations

from typing import Any

from numba import types
from numba.extending import intrinsic

from mec_env.kernels.jit import kernel, small
from mec_env.kernels.layout import Array, Worlds
from mec_env.kernels.step import Episodes, advance

CALL, ADDRESS, FINISHED, CLAIMS = range(4)
ROWS_PER_RUN = 4
_SPINS = 2_000_000  # about a millisecond


def _atomic(operation: str) -> Any:
    """A function that changes an int64 in an array atomically, and returns its old value."""

    def typer(_: Any, array: Any, index: Any, value: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            data = context.make_array(array)(context, builder, arguments[0]).data
            entry = builder.gep(data, [arguments[1]])
            if operation == "read":
                return builder.load_atomic(entry, "acquire", 8)
            return builder.atomic_rmw(operation, entry, arguments[2], "seq_cst")

        return types.int64(array, types.int64, types.int64), build

    return intrinsic(typer)


def _relocate(_: Any, array: Any, address: Any) -> Any:
    """An array like the given one, at another address."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        moved = context.make_array(array)(context, builder, arguments[0])
        moved.data = builder.inttoptr(arguments[1], moved.data.type)
        return moved._getvalue()

    return array(array, address), build


_read, _add, _raise_to = map(_atomic, ("read", "add", "max"))
_at: Any = intrinsic(_relocate)


@small
def _reaches(board: Array, index: int, value: int) -> bool:
    """Spin for a moment, until an entry is at least `value`."""
    spins = 0
    while spins < _SPINS and _read(board, index, 0) < value:
        spins += 1
    return spins < _SPINS


@small
def _take(
    worlds: Worlds, episodes: Episodes, board: Array, call: int, run: int, like: Array
) -> bool:
    """Step a run of rows, unless it is claimed already."""
    if _read(board, CLAIMS + run, 0) >= call or _raise_to(board, CLAIMS + run, call) >= call:
        return False
    start = run * ROWS_PER_RUN
    advance(
        worlds, episodes, _at(like, board[ADDRESS]), start, min(start + ROWS_PER_RUN, len(like))
    )
    return True


@kernel
def advance_together(
    worlds: Worlds, episodes: Episodes, board: Array, part: int, parts: int, observations: Array
) -> bool:
    """Part 0 makes a call, and returns whether all runs are done. Others serve until it is quiet.

    A helper uses only the shape of `observations`, and writes to those of each call.
    """
    runs, call = len(board) - CLAIMS, 0
    first, own = runs * part // parts, runs * (part + 1) // parts - runs * part // parts
    if part == 0:
        board[ADDRESS] = observations.ctypes.data
        _add(board, CALL, 1)
    while _reaches(board, CALL, call + 1):
        call, finished = _read(board, CALL, 0), 0
        for turn in range(own + runs):  # its own runs forwards, then all backwards
            run = first + turn if turn < own else own + runs - 1 - turn
            finished += _take(worlds, episodes, board, call, run, observations)
        _add(board, FINISHED, finished)
        if part == 0:
            return _reaches(board, FINISHED, call * runs)
    return False
