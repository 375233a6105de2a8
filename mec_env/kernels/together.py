"""Stepping one batch from several threads.

A batch takes a few hundred microseconds, and waking a thread takes tens. So threads claim rows as
they go, and wait for each other by spinning briefly, which also keeps them off the GIL.
"""

from __future__ import annotations

from typing import Any

from numba import types
from numba.extending import intrinsic

from mec_env.kernels.jit import kernel, small
from mec_env.kernels.layout import Array, Worlds
from mec_env.kernels.step import Episodes, advance

ROWS_PER_CLAIM = 4
_SPINS = 100_000  # some tenths of a millisecond


def _atomic_add(_: Any, counters: Any, index: Any, amount: Any) -> Any:
    """Add to an int64 in an array, and return its old value. Adding 0 is an atomic read."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(counters)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [arguments[1]]), arguments[2], "seq_cst")

    return types.int64(counters, types.int64, types.int64), build


_add: Any = intrinsic(_atomic_add)


@small
def _reaches(counters: Array, index: int, value: int) -> bool:
    """Spin for a moment, until a counter is at least `value`."""
    spins = 0
    while spins < _SPINS and _add(counters, index, 0) < value:
        spins += 1
    return spins < _SPINS


@kernel
def advance_together(
    worlds: Worlds, episodes: Episodes, observations: Array, claims: Array, calls: Array, part: int
) -> bool:
    """One thread's share of `advance`. For part 0, returns whether the whole batch is done.

    `claims` is zeroed for this call, with an entry for each run of rows and a last one that counts
    the finished runs. `calls` lasts, and holds the count of calls begun and the count of threads.
    """
    runs, parts, finished = len(claims) - 1, calls[1], 0
    call = _add(calls, 0, 1 if part == 0 else 0)
    first, last = runs * part // parts, runs * (part + 1) // parts
    for turn in range(runs + last - first):  # its own runs forwards, then the others' backwards
        run = first + turn if turn < last - first else runs + last - first - 1 - turn
        if claims[run] == 0 and _add(claims, run, 1) == 0:
            start = run * ROWS_PER_CLAIM
            stop = min(start + ROWS_PER_CLAIM, len(observations))
            advance(worlds, episodes, observations, start, stop)
            finished += 1
    _add(claims, runs, finished)
    if part == 0:
        return _reaches(claims, runs, runs)
    return finished > 0 and _reaches(calls, 0, call + 1)  # in a tight loop, the next call is near
