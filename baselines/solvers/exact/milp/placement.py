"""The part of a MILP that makes its binaries a placement."""

from __future__ import annotations

import numpy as np

from baselines.solvers.exact.milp.highs import LinearModel
from baselines.solvers.exact.node_modes import Modes
from mec_env import Scenario
from mec_env.checks import Flags, Floats
from mec_env.formulas import room_of


class SeatModel(LinearModel):
    """A seat is one service in one mode of a node, so its service rate is known.

    A node has at most one mode, and fills it with services that fit. Only the seats in the (M, S)
    array `keep` exist. Only placements that cost at most `unit` need be in the model.
    """

    def __init__(self, scenario: Scenario, modes: Modes, keep: Flags, unit: float) -> None:
        super().__init__(unit)
        self.scenario = scenario
        self.mode, self.service = np.nonzero(keep)
        self.node = modes.node[self.mode]
        kept, mode = np.unique(self.mode, return_inverse=True)
        self.seats = seats = self.variables(len(mode), 1.0)
        chosen, every = self.variables(len(kept), 1.0), np.arange(len(kept))
        self.binaries = [seats, chosen]
        self.rows(scenario.num_nodes, (modes.node[kept], chosen, 1.0), high=1.0)
        self.rows(len(kept), (mode, seats, 1.0), (every, chosen, -modes.size[kept]), low=0, high=0)
        self.each((seats, 1.0), (chosen[mode], -1.0), high=0.0)
        sizes, room = scenario.service_storage_gb[self.service], room_of(scenario)[modes.node[kept]]
        self.rows(len(kept), (mode, seats, sizes), (every, chosen, -room), high=0.0)

    def placement(self, values: Floats) -> Flags:
        """The placement of an integer solution."""
        cache = np.zeros(self.scenario.shape, np.bool_)
        taken = values[self.seats] > 0.5
        cache[self.node[taken], self.service[taken]] = True
        return cache

    def forbid_overfull(self, values: Floats) -> bool:
        """Rule out the sets that fit only by HiGHS's tolerance. Returns whether there were any."""
        cache = self.placement(values)
        over = cache @ self.scenario.service_storage_gb > room_of(self.scenario)
        if over.any():
            inside = (cache & over[:, None])[self.node, self.service]
            members = self.node[inside], self.seats[inside], 1.0
            self.rows(len(over), members, high=cache.sum(axis=1) - over)
        return bool(over.any())
