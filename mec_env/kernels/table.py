"""An observation as one table, from which its names, its kernel's columns and its docs follow."""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple

from mec_env.kernels.jit import small
from mec_env.kernels.layout import Array

LIMIT = 10.0  # every feature is clipped to this, either way
Column = tuple[int, float]  # where a feature is, and what its value is multiplied by


class Feature(NamedTuple):
    """`formula` over `scale`. With `copies`, that many columns, for k = 1, 2, ... in the name."""

    name: str
    formula: str
    scale: float = 1.0
    copies: int = 0


class FeatureTable:
    """Features in their order. A kernel writes one with `put(row, table.at.NAME, value)`."""

    def __init__(self, *features: Feature) -> None:
        self.features, self.names = features, tuple[str, ...]()
        self.at = ModuleType("columns")  # numba reads a module's attributes as constants
        for name, _, scale, copies in features:
            setattr(self.at, name, (len(self.names), 1.0 / scale))
            self.names += tuple(name.replace("_k_", f"_{k + 1}_") for k in range(copies or 1))


@small
def put(row: Array, column: Column, value: float) -> None:
    """Write a feature."""
    row[column[0]] = value * column[1]
