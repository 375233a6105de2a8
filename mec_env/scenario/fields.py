"""The fields of a scenario: their limits, and checks that turn input into read-only arrays."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mec_env.checks import LARGEST, SMALLEST, InputError, frozen, number, show

MAX_NODES = 5_000
MAX_SERVICES = 1_000
MAX_TRACE_VALUES = 100_000_000

CPU_SHARING = ("equal", "workload")
OUTSOURCING = ("traffic", "share")
ROUTING = ("pooled", "exact")


class Column(NamedTuple):
    """One number that every node, or every service, has."""

    attribute: str  # of Scenario
    key: str  # in the file
    field: str  # in the kernels' record
    positive: bool


SERVICE_COLUMNS = (
    Column("service_storage_gb", "storage_gb", "size", False),
    Column("gcycles_per_task", "gcycles_per_task", "cycles", True),
    Column("mb_per_gcycle", "mb_per_gcycle", "mb_per_gcycle", True),
    Column("core_mbps", "core_mbps", "core_mbps", True),
    Column("outsourcing_weight", "outsourcing_weight", "weight", False),
)
NODE_COLUMNS = (
    Column("node_storage_gb", "storage_gb", "storage", False),
    Column("gcycles_per_s", "gcycles_per_s", "cpu", False),
    Column("lan_delay_s", "lan_delay_s", "delay", False),
)


def checked_names(kind: str, names: Any, limit: int) -> tuple[str, ...]:
    """Distinct, non-empty names, at least one and at most `limit`."""
    if isinstance(names, str) or not isinstance(names, Sequence | np.ndarray):
        raise InputError(f"{kind}_names is {show(names)}; it must be a list of names")
    if not 1 <= len(names) <= limit:
        raise InputError(f"there are {len(names):,} {kind}s; a scenario has 1 to {limit:,}")
    for index, name in enumerate(names):
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"{kind} {index}: name is {show(name)}; it must be some text")
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{count} {kind}s are named {name!r}; give each its own name")
    return tuple(map(str, names))


def checked_array(
    field: str,
    values: Any,
    shape: tuple[int, ...],
    layout: str,
    describe: Callable[..., str],
    *,
    positive: bool = False,
    dtype: type = np.float64,
) -> NDArray[Any]:
    """A read-only array of finite numbers that are 0 or more. `describe` names an entry."""
    numeric = isinstance(values, np.ndarray) and values.dtype.kind in "fiu"
    try:
        array = values if numeric else np.array(values, dtype=object)
    except ValueError:
        array = np.empty(0)
    if array.shape != shape:
        ragged = not numeric and any(isinstance(row, list) for row in array.ravel())
        found = "rows of different lengths" if ragged else f"shape {array.shape}"
        raise InputError(f"{field} has {found}; it must have shape {shape}: {layout}")
    if not numeric:
        if set(map(type, array.flat)) - {float}:
            for index in np.ndindex(shape):
                number(describe(*index), array[index], positive=positive)
        array = array.astype(np.float64)
    valid = (array >= (SMALLEST if positive else 0)) & (array <= LARGEST)
    if not valid.all():
        index = tuple(np.argwhere(~valid)[0])
        number(describe(*index), float(array[index]), positive=positive)
    return frozen(array.astype(dtype, copy=False))
