"""The `exact` policy: the best placement that can be found in a time limit, and a lower bound."""

from __future__ import annotations

import math
import time
import warnings

import numpy as np

from baselines.solvers.annealing.planner import planner
from baselines.solvers.exact.dual.branch_and_bound import Tree
from baselines.solvers.exact.dual.decomposition import cut, piecewise
from baselines.solvers.exact.dual.sparse_relaxation import LocalDual, is_local
from baselines.solvers.exact.lagrangian_bound import Dual, best_dual
from baselines.solvers.exact.milp.highs import PRECISION, ProofError
from baselines.solvers.exact.milp.outer_approximation import TangentModel
from baselines.solvers.exact.milp.placement import SeatModel
from baselines.solvers.exact.milp.set_partitioning import crew_model
from baselines.solvers.exact.node_modes import can_list, modes_of
from baselines.solvers.problem import Problem, SearchResult
from mec_env import Scenario, schedule
from mec_env.checks import Flags, Floats, number
from mec_env.formulas import MAX_LISTED_SERVICES, room_of

_MOST_SEATS = 20_000  # each brings a dozen rows, so this keeps the model within memory
_ROOT_SECONDS = 10.0  # for a sparse network's first bound, even if the planner has left no time
_PIECE = 12  # nodes; pieces double whenever all their trees end


def exact(problem: Problem, time_limit: float, gap: float, moves: int | None) -> SearchResult:
    """Start from the planner's placement and the Lagrangian bound; close the gap by branching.

    Stops when objective / bound - 1 is at most `gap`, or after about `time_limit` seconds. If
    anything else stops it, it warns, and gives the bound that still stands.
    """
    deadline = time.monotonic() + number("time_limit", time_limit, positive=True)
    gap = max(number("gap", gap, high=1.0), 10 * PRECISION)
    proof = Proof(problem.scenario, gap, deadline, planner(problem, moves))
    try:
        while not proof.attempt():
            pass
    except ProofError as cause:
        warnings.warn(f"exact proved no optimum, only a weaker bound: {cause}", stacklevel=2)
    return SearchResult(proof.cache, proof.evaluations, bound=proof.bound)


class Proof:
    """The best placement and bounds so far, and the steps that bring them together."""

    def __init__(
        self, scenario: Scenario, gap: float, deadline: float, start: SearchResult
    ) -> None:
        self.scenario, self.gap, self.deadline = scenario, gap, deadline
        self.cache, self.evaluations = start.cache, start.evaluations
        self.objective = schedule(scenario, start.cache).objective
        self.modes = modes_of(scenario)
        self.lagrangian = self.branched = 0.0

    @property
    def bound(self) -> float:
        """The better of the two bounds."""
        return max(self.lagrangian, self.branched)

    def finished(self) -> bool:
        """Whether the gap is closed or the time is up."""
        return self.objective <= self.bound * (1 + self.gap) or time.monotonic() >= self.deadline

    def _seconds(self) -> float:
        return max(self.deadline - time.monotonic(), 0.01)

    def attempt(self) -> bool:
        """Work at the scale of the best placement. False if a far better one outdates that."""
        dual = best_dual(self.scenario, self.modes, self.cache)
        self.lagrangian = max(self.lagrangian, dual.bound)
        self._check_bounds()
        if is_local(self.scenario):
            self._search(dual.price)
            return True
        if self.finished():
            return True
        keep = self._seats(dual)
        if not keep.any() and not self.cache.any():  # no other placement is left
            self.branched = self.objective
            return True
        crews = crew_model(self.scenario, self.modes, keep, dual, self.objective)
        return self._branch(crews or self._tangent_model(keep))

    def _search(self, price: Floats) -> None:
        """Price each node's own tasks, and branch on that bound: in one tree, and in pieces."""
        local = LocalDual(self.scenario, self.modes)
        deadline = max(self.deadline, time.monotonic() + _ROOT_SECONDS)
        root = local.settled(local.whole(price), self.objective * (1 + 1e-6), deadline)
        self.lagrangian = max(self.lagrangian, root.bound)
        self._check_bounds()
        if self.finished():
            return
        self._check_listed()
        tree, size = Tree(local, self._score, self.cache, self.gap), _PIECE
        tree.plant(root)
        while 1.5 * size < self.scenario.num_nodes and not local.held(root).any():
            self._grow(tree, 0.15)
            if self.finished():
                return
            pieces = cut(self.scenario, size)
            for bound in piecewise(local, root, self.cache, pieces, self.deadline):
                self.lagrangian = max(self.lagrangian, bound)
                self._check_bounds()
                if self.finished():
                    return
            size *= 2
        self._grow(tree, 1.0)

    def _grow(self, tree: Tree, share: float) -> None:
        """Give the tree a share of the time that is left."""
        try:
            tree.grow(time.monotonic() + share * self._seconds())
        finally:
            self.branched = tree.bound
        self._check_bounds()

    def _score(self, cache: Flags) -> float:
        """A placement's objective. It is kept if it is the best."""
        if (cache @ self.scenario.service_storage_gb > room_of(self.scenario)).any():
            return math.inf
        objective = schedule(self.scenario, cache).objective
        self.evaluations += 1
        if objective < self.objective:
            self.cache, self.objective = cache, objective
        return objective

    def _check_listed(self) -> None:
        if not can_list(self.scenario):
            raise ProofError(f"over {MAX_LISTED_SERVICES} services need the equal CPU split")

    def _seats(self, dual: Dual) -> Flags:
        """(M, S) the seats that a placement as good as the best could use."""
        self._check_listed()
        keep = dual.bound + dual.surcharge <= self.objective * (1 + 1e-9)
        keep &= (keep.sum(axis=1) >= self.modes.size)[:, None]
        if keep.sum() > _MOST_SEATS:
            raise ProofError(f"the model would be too large, with over {_MOST_SEATS:,} seats")
        return keep

    def _tangent_model(self, keep: Flags) -> TangentModel:
        """The model with tangents at the best placement, and at its relaxation's solutions."""
        model = TangentModel(self.scenario, self.modes, keep, self.objective)
        model.value_exactly(self.cache, schedule(self.scenario, self.cache))
        for _ in range(20):
            if self.finished() or not (answer := model.relax(self._seconds())):
                break
            self._take(answer.bound, model.unit)
            if not model.cut_off(answer.solutions[0], 1e-3):
                break
        return model

    def _branch(self, model: SeatModel) -> bool:
        """Solve the MILP, and again while its solutions correct it. Returns as `attempt` does."""
        seen: set[bytes] = set()
        while not self.finished():
            binaries, before = np.concatenate(model.binaries), len(seen)
            answer = model.branch(binaries, self.objective, self.gap, self._seconds())
            for values in answer.solutions:
                if (seats := (values[model.seats] > 0.5).tobytes()) not in seen:
                    seen.add(seats)
                    self._consider(model, values)
            if self.objective < model.unit / 2:
                return False
            self._take(answer.bound, model.unit)
            if answer.out_of_time:
                break
            if len(seen) == before and not self.finished():
                raise ProofError("HiGHS's tolerances hide what is left of the gap")
        return True

    def _consider(self, model: SeatModel, values: Floats) -> None:
        """Score a solution's placement, and correct the model's view of it."""
        if model.forbid_overfull(values):
            return
        cache = model.placement(values)
        result = schedule(self.scenario, cache)
        self.evaluations += 1
        if result.objective < self.objective:
            self.cache, self.objective = cache, result.objective
        if isinstance(model, TangentModel):
            model.cut_off(values, 1e-6)
            model.value_exactly(cache, result)

    def _take(self, bound: float, unit: float) -> None:
        """Take a bound from HiGHS, unless it is too small for its model's scale to be trusted."""
        if bound >= unit / 100:
            self.branched = max(self.branched, bound)
        self._check_bounds()

    def _check_bounds(self) -> None:
        """Give up a bound that is above a placement in hand, and all that rests on it."""
        if self.lagrangian > self.objective:
            self.lagrangian = self.branched = 0.0
            raise ProofError("the Lagrangian bound contradicts a placement")
        if self.branched > self.objective:
            self.branched = 0.0
            raise ProofError("HiGHS ruled out a placement that exists")
