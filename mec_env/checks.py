"""Input checks whose messages name the field and the fix."""

from __future__ import annotations

import difflib
import importlib
import math
import numbers
import reprlib
from collections.abc import Collection, Iterable
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

# Within these magnitudes no product or quotient in the model leaves the range of a double.
SMALLEST = 1e-12
LARGEST = 1e12


class InputError(ValueError):
    """A value, file or option from the user cannot be used."""


class UnknownOptionError(InputError, TypeError):
    """A keyword argument is not known. Libraries that probe for one expect Python's own error."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def show(value: object) -> str:
    """A short form of a value for a message."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return f"{value:.10g}"
    return repr(value[:80]) if isinstance(value, str) else reprlib.repr(value)


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among the known ones, with the nearest as a hint."""
    names = list(known)
    lowered = {candidate.lower(): candidate for candidate in names}
    nearest = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    hint = f" did you mean {lowered[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return InputError(f"unknown {kind} {show(name)};{hint} Known: {listed or 'none'}")


def known_keys(kind: str, given: Iterable[str], known: Collection[str]) -> None:
    """Refuse the first key that is not known."""
    for key in given:
        if key not in known:
            raise unknown(kind, key, known)


def known_options(given: Iterable[str], known: Collection[str]) -> None:
    """Refuse the first keyword argument that is not known, in Python's usual words."""
    for key in given:
        if key not in known:
            hint = unknown("option", key, known)
            raise UnknownOptionError(f"got an unexpected keyword argument {key!r}: {hint}")


def choice(field: str, value: object, known: Collection[str]) -> str:
    """One of a few names."""
    if not isinstance(value, str) or value not in known:
        raise unknown(field, value, known)
    return value


def integer(field: str, value: Any, low: int = 0, high: float = math.inf) -> int:
    """A whole number from `low` to `high`."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        whole = int(value)
        if low <= whole <= high:
            return whole
    limits = f"{low:,} or more" if high == math.inf else f"from {low:,} to {high:,}"
    shown = value if isinstance(value, float) else show(value)
    raise InputError(f"{field} is {shown}; it must be a whole number, {limits}")


def number(field: str, value: Any, *, positive: bool = False, high: float = LARGEST) -> float:
    """A finite number that is 0 or more, or above 0 when `positive`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value != value:
        rule = "a number"
    elif value < 0 or (positive and value == 0):
        rule = "above 0" if positive else "0 or more"
    elif not value <= high:
        rule = f"at most {high:g}"
    elif positive and value < SMALLEST:
        rule = f"at least {SMALLEST:g}"
    else:
        return float(value)
    raise InputError(f"{field} is {show(value)}; it must be {rule}")


def seeded(seed: int | None) -> np.random.Generator:
    """NumPy's generator for a checked seed; None takes one from the operating system."""
    return np.random.default_rng(None if seed is None else integer("seed", seed))


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """A copy that cannot be made writable again."""
    return np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape)


def optional_module(name: str, extra: str) -> ModuleType:
    """Import a dependency that belongs to an extra, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {name}, which cannot be imported ({error}); "
            f'in a clone of mec-env, run: pip install ".[{extra}]"'
        ) from error
