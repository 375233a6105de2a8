"""Run a long compiled loop in short calls. Python sees Ctrl-C only between two calls."""

from __future__ import annotations

from collections.abc import Iterator

from mec_env.compiled import clock

_SECONDS = 0.1  # that a batch should take
_MOST_GROWTH = 30  # from one batch to the next, as the first steps may be unusually quick


def batches(steps: int, size: int = 1000) -> Iterator[tuple[int, int]]:
    """Cut a loop into ranges that take the caller about a tenth of a second each.

    The cuts depend on the clock, so the loop must keep all of its state from one to the next.

    Args:
        steps: The length of the loop.
        size: The length of the first range. The later ones follow the measured speed.

    Yields:
        `(first, last)`, such that the `range(first, last)` together make `range(steps)`.
    """
    first = 0
    while first < steps:
        last, began = min(first + size, steps), clock()
        yield first, last
        growth = _SECONDS / max(clock() - began, _SECONDS / _MOST_GROWTH)
        first, size = last, max(int(size * growth), 1)
