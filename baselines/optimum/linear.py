"""Building a HiGHS model from whole arrays of variables and rows."""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Indices = NDArray[np.int64]
Term = tuple[Any, Indices, Any]  # rows, variables and coefficients, broadcast together


class LinearModel:
    """A minimisation over variables that are 0 or more."""

    def __init__(self) -> None:
        self.highs: Any = highspy.Highs()
        self.highs.setOptionValue("output_flag", False)
        self.highs.setOptionValue("threads", 1)

    def variables(self, count: int, upper: Any = np.inf, cost: Any = 0.0) -> Indices:
        """Add variables, and return their indices."""
        indices = self.highs.getNumCol() + np.arange(count)
        self.highs.addVars(count, np.zeros(count), np.full(count, upper, np.float64))
        self.highs.changeColsCost(count, indices.astype(np.int32), np.full(count, cost, np.float64))
        return np.asarray(indices)

    def make_integer(self, indices: Indices) -> None:
        """Let some variables take whole values only."""
        kinds = np.full(len(indices), highspy.HighsVarType.kInteger)
        self.highs.changeColsIntegrality(len(indices), indices.astype(np.int32), kinds)

    def rows(self, count: int, *terms: Term, low: Any = -np.inf, high: Any = np.inf) -> None:
        """Add `count` rows: low <= the sum of each row's terms <= high."""
        spread = [np.broadcast_arrays(*term) for term in terms]
        row, column, value = (np.concatenate(part) for part in zip(*spread, strict=True))
        matrix = sparse.csr_array((value * 1.0, (row, column)), (count, self.highs.getNumCol()))
        limits = (np.full(count, limit, np.float64) for limit in (low, high))
        status = self.highs.addRows(
            count, *limits, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )
        if status == highspy.HighsStatus.kError:
            raise OverflowError("the model's coefficients are beyond what HiGHS takes")

    def each(self, *terms: tuple[Indices, Any], low: Any = -np.inf, high: Any = np.inf) -> None:
        """Add a row for each position in the terms' equally long arrays of variables."""
        row = np.arange(len(terms[0][0]))
        self.rows(len(row), *((row, *term) for term in terms), low=low, high=high)
