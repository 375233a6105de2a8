"""The `exact` policy: the best placement that can be found in a time limit, and a lower bound."""

from __future__ import annotations

import contextlib
import time

import highspy
import numpy as np

from baselines.optimum.crews import crew_model
from baselines.optimum.lagrangian import best_dual
from baselines.optimum.modes import can_list, modes_of
from baselines.optimum.seats import SeatModel
from baselines.optimum.tangents import TangentModel
from baselines.planner.anneal import planner
from baselines.search.problem import Found, Problem
from mec_env import Scenario, schedule
from mec_env.checks import Floats, number
from mec_env.formulas import room_of

_MOST_SEATS = 20_000  # each brings a dozen rows, so this keeps the model within memory
_STATUS = highspy.HighsModelStatus


def exact(problem: Problem, time_limit: float, gap: float, moves: int) -> Found:
    """Start from the planner's placement and the Lagrangian bound; close the gap with a MILP.

    Stops when objective / bound - 1 is at most `gap`, or after about `time_limit` seconds.
    """
    deadline = time.monotonic() + number("time_limit", time_limit, positive=True)
    scenario = problem.scenario
    proof = Proof(scenario, number("gap", gap, high=1.0), deadline, planner(problem, moves))
    modes = modes_of(scenario)
    dual = best_dual(scenario, modes, proof.cache)
    proof.bound = max(dual.bound, 0.0)
    keep = dual.bound + dual.surcharge <= proof.objective * (1 + 1e-9)
    keep &= (keep.sum(axis=1) >= modes.size)[:, None]
    if can_list(scenario) and not proof.finished() and keep.sum() <= _MOST_SEATS:
        with contextlib.suppress(OverflowError):  # the Lagrangian bound still stands
            if model := crew_model(scenario, modes, keep, dual, proof.objective):
                proof.branch(model)
            else:
                proof.refine(TangentModel(scenario, modes, keep, proof.objective))
    return Found(proof.cache, proof.evaluations, bound=min(proof.bound, proof.objective))


class Proof:
    """The best placement and bound so far, and the steps that bring them together."""

    def __init__(self, scenario: Scenario, gap: float, deadline: float, start: Found) -> None:
        self.scenario, self.gap, self.deadline = scenario, gap, deadline
        self.cache, self.evaluations = start.cache, start.evaluations
        self.objective, self.bound = schedule(scenario, start.cache).objective, 0.0

    def finished(self) -> bool:
        """Whether the gap is closed or the time is up."""
        return self.objective <= self.bound * (1 + self.gap) or time.monotonic() >= self.deadline

    def _run(self, model: SeatModel, spent: float = 0.0) -> object:
        left = max(self.deadline - time.monotonic(), 0.01)
        model.highs.setOptionValue("time_limit", spent + left)
        model.highs.run()
        return model.highs.getModelStatus()

    def branch(self, model: SeatModel) -> list[Floats]:
        """Solve the MILP once, and take its bound and placements. Returns its solutions."""
        highs = model.highs
        model.make_integer(np.concatenate(model.binaries))
        # Only what could beat the best placement by more than the gap is of interest.
        cutoff = self.objective / (1 + 0.999 * self.gap) / model.unit
        options = {"objective_bound": cutoff, "mip_rel_gap": 0.0, "mip_abs_gap": 0.0}
        for option, value in (options | {"mip_improving_solution_save": True}).items():
            highs.setOptionValue(option, value)
        highs.clearSolver()
        status = self._run(model)
        if status not in (_STATUS.kOptimal, _STATUS.kInfeasible, _STATUS.kTimeLimit):
            return []
        proven = np.inf if status == _STATUS.kInfeasible else highs.getInfo().mip_dual_bound
        self.bound = max(self.bound, min(proven, cutoff) * model.unit)
        found = [solution.col_value for solution in highs.getSavedMipSolutions()]
        found += [highs.getSolution().col_value] * highs.getSolution().value_valid
        return [values for values in map(np.array, found) if self._consider(model, values)]

    def _consider(self, model: SeatModel, values: Floats) -> bool:
        cache = model.placement(values)
        # The solver's tolerance can admit a set that is a hair too large.
        if (cache @ self.scenario.service_storage_gb > room_of(self.scenario)).any():
            return False
        self.evaluations += 1
        objective = schedule(self.scenario, cache).objective
        if objective < self.objective:
            self.cache, self.objective = cache, objective
        return True

    def refine(self, model: TangentModel) -> None:
        """Add tangents, first at the relaxation's solutions and then at the MILP's."""
        highs = model.highs
        model.value_exactly(self.cache, schedule(self.scenario, self.cache))
        for _ in range(20):
            # HiGHS counts a linear programme's time from the model's first run.
            if self.finished() or self._run(model, highs.getRunTime()) != _STATUS.kOptimal:
                break
            self.bound = max(self.bound, highs.getInfo().objective_function_value * model.unit)
            if not model.cut_off(np.array(highs.getSolution().col_value), 1e-3):
                break
        seen: set[bytes] = set()
        while not self.finished():
            known = len(seen)
            for values in self.branch(model):
                cache = model.placement(values)
                if cache.tobytes() not in seen:
                    seen.add(cache.tobytes())
                    model.cut_off(values, 1e-6)
                    model.value_exactly(cache, schedule(self.scenario, cache))
            if len(seen) == known:
                return
