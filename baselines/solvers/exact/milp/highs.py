"""A linear model built from whole arrays, scaled, and solved by HiGHS. No other module calls HiGHS.

HiGHS's tolerances are absolute, and it drops small coefficients. So callers write a model in their
own units, and HiGHS gets one in which every variable runs from 0 to 1 and each row's largest
coefficient is about 1. A term too small to count is taken out here, and its row widened by the
most that it could add, so that no solution is lost.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from baselines.solvers.exact.errors import ProofError
from mec_env.checks import Floats

Indices = NDArray[np.int64]
Term = tuple[Any, Indices, Any]  # rows, variables and coefficients, broadcast together

PRECISION = 1e-8  # of a model's unit; taken off each bound that HiGHS gives
_UNIT = 1e3  # a model's unit, as HiGHS sees it
_NEGLIGIBLE = 1e-6  # of a row's largest term
_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "mip_feasibility_tolerance": 1e-8,
    "mip_abs_gap": 0.0,
    "mip_improving_solution_save": True,
}
_STATUS = highspy.HighsModelStatus


class SolverResult(NamedTuple):
    """What HiGHS claims: a lower bound, infinite for "infeasible", and solutions, the best last."""

    bound: float
    solutions: list[Floats]
    out_of_time: bool = False


class LinearModel:
    """A minimisation over bounded variables that are 0 or more.

    Every method raises `ProofError` if HiGHS refuses what it is given.

    Args:
        unit: About the optimum's value. It sets the scale of the objective.
    """

    def __init__(self, unit: float) -> None:
        self.unit, self._upper = unit, np.zeros(0)
        self._highs: Any = highspy.Highs()
        self._set(_OPTIONS)

    def _set(self, options: dict[str, Any]) -> None:
        for option, value in options.items():
            _check(self._highs.setOptionValue(option, value), f"the option {option}")

    def add_variables(self, count: int, upper: Any, cost: Any = 0.0) -> Indices:
        """Add continuous variables.

        Args:
            count: How many.
            upper: Their upper bound, or one for each. The tighter it is, the finer the scale.
            cost: Their coefficient in the objective, or one for each.

        Returns:
            (count,) their indices.
        """
        indices, upper = len(self._upper) + np.arange(count), np.full(count, upper, np.float64)
        self._upper = np.concatenate([self._upper, upper])
        costs = upper * cost * (_UNIT / self.unit)
        _check(self._highs.addVars(count, np.zeros(count), 1.0 * (upper > 0)), "a variable")
        _check(self._highs.changeColsCost(count, indices.astype(np.int32), costs), "a cost")
        return np.asarray(indices)

    def add_rows(self, count: int, *terms: Term, low: Any = -np.inf, high: Any = np.inf) -> None:
        """Add constraints: low <= the sum of each row's terms <= high.

        Args:
            count: How many rows.
            *terms: Triples of rows (from 0), variables and coefficients, each broadcast together.
            low: The lower limit, or one for each row.
            high: The upper limit, or one for each row.
        """
        spread = [np.broadcast_arrays(*term) for term in terms]
        row, column, value = (np.concatenate(part) for part in zip(*spread, strict=True))
        value, largest = value * self._upper[column], np.zeros(count)
        if not np.isfinite(value).all():
            raise ProofError("the model's coefficients overflow")
        np.maximum.at(largest, row, np.abs(value))
        scale = np.ldexp(0.5, np.frexp(largest)[1])  # a power of 2, so that nothing is rounded
        small = np.abs(value) < _NEGLIGIBLE * scale[row]
        low = (low - np.bincount(row, np.maximum(value, 0.0) * small, count)) / scale
        high = (high - np.bincount(row, np.minimum(value, 0.0) * small, count)) / scale
        entries = (value / scale[row])[~small], (row[~small], column[~small])
        matrix = sparse.csr_array(entries, (count, len(self._upper)))
        arrays = matrix.indptr[:-1], matrix.indices, matrix.data
        _check(self._highs.addRows(count, low, high, matrix.nnz, *arrays), "a row")

    def add_elementwise(
        self, *terms: tuple[Indices, Any], low: Any = -np.inf, high: Any = np.inf
    ) -> None:
        """Add a constraint for each position in some equally long arrays of variables.

        Args:
            *terms: Pairs of variables and their coefficients.
            low: The lower limit of each sum.
            high: The upper limit.
        """
        row = np.arange(len(terms[0][0]))
        self.add_rows(len(row), *((row, *term) for term in terms), low=low, high=high)

    def solve_relaxation(self, seconds: float) -> SolverResult | None:
        """Solve the model as a linear programme, before any call of `solve_milp`.

        Args:
            seconds: The time limit.

        Returns:
            The optimum, or None if HiGHS does not find it.
        """
        highs = self._highs
        # HiGHS counts a linear programme's time from the model's first run.
        if self._run(highs.getRunTime() + seconds) != _STATUS.kOptimal:
            return None
        return self._result(highs.getInfo().objective_function_value, [highs.getSolution()])

    def solve_milp(
        self, binaries: Indices, known: float, gap: float, seconds: float
    ) -> SolverResult:
        """Solve the model with some variables held to 0 or 1.

        Args:
            binaries: Those variables.
            known: The cost of a known solution, which is not handed over. HiGHS has to find its
                equal, so a search that loses solutions shows itself by a bound above this.
            gap: The relative gap at which to stop.
            seconds: The time limit.

        Returns:
            The bound, and the improving solutions.

        Raises:
            ProofError: If HiGHS ends for any cause but those two limits or infeasibility.
        """
        highs, kinds = self._highs, np.full(len(binaries), highspy.HighsVarType.kInteger)
        highs.changeColsIntegrality(len(binaries), binaries.astype(np.int32), kinds)
        known *= _UNIT / self.unit
        self._set({"objective_bound": known * (1 + 1e-5), "mip_rel_gap": gap / 2})
        highs.clearSolver()
        highs.cbMipInterrupt.clear()
        if gap > 1e-4:  # a wide gap can close long before that equal is found
            enough = known / (1 + 0.99 * gap)
            highs.cbMipInterrupt.subscribe(
                lambda event: event.interrupt(event.data_out.mip_dual_bound >= enough)
            )
        status = self._run(seconds)
        if status == _STATUS.kInfeasible:
            return SolverResult(np.inf, [])
        if status not in (_STATUS.kOptimal, _STATUS.kInterrupt, _STATUS.kTimeLimit):
            raise ProofError(f"HiGHS ended with {highs.modelStatusToString(status)!r}")
        last = highs.getSolution()
        found = [*highs.getSavedMipSolutions(), *[last] * last.value_valid]
        return self._result(highs.getInfo().mip_dual_bound, found, status == _STATUS.kTimeLimit)

    def _result(self, bound: float, found: list[Any], out_of_time: bool = False) -> SolverResult:
        solutions = [self._upper * solution.col_value for solution in found]
        return SolverResult((bound / _UNIT - PRECISION) * self.unit, solutions, out_of_time)

    def _run(self, seconds: float) -> object:
        self._set({"time_limit": seconds})
        # HiGHS fixes the size of a thread's pool of workers at its first run, and refuses another
        # size later. On a thread of our own, neither we nor the caller meet the other's pool.
        # It also leaves this thread free to hear Ctrl-C.
        thread = ThreadPoolExecutor(1)
        self._highs.HandleUserInterrupt = True
        try:
            run = thread.submit(self._highs.run)
            while not wait([run], timeout=0.1).done:  # on Windows no signal ends a wait
                pass
        except BaseException:
            self._highs.cancelSolve()
            raise
        finally:
            thread.shutdown(wait=False)  # a cancelled run may take seconds to notice
        self._highs.HandleUserInterrupt = False
        run.result()
        return self._highs.getModelStatus()


def _check(status: object, what: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise ProofError(f"HiGHS refused {what}")
