"""P1 as set partitioning: each service picks one crew of seats, at its exact cost.

Any placement costs the Lagrangian bound, plus each node's surcharge, plus each service's slack.
When the bound is close, few crews fit in the gap, and HiGHS chooses among them in a moment.
"""

from __future__ import annotations

import numpy as np

from baselines.solvers.exact.lagrangian_bound import Dual
from baselines.solvers.exact.milp.columns import CREW, MOST_SEATS, SEAT, list_crews
from baselines.solvers.exact.milp.placement import SeatModel
from baselines.solvers.exact.node_modes import Modes
from mec_env import Evaluator, Scenario
from mec_env.checks import Flags

_MOST_CREWS = 30_000


def crew_model(
    scenario: Scenario, modes: Modes, keep: Flags, dual: Dual, objective: float
) -> SeatModel | None:
    """A model of every placement that costs at most `objective`, or None if there are too many."""
    if keep.sum(axis=0).max() > MOST_SEATS:
        return None
    model, worlds = SeatModel(scenario, modes, keep, objective), Evaluator(scenario).worlds
    seats = np.zeros(len(model.node), SEAT)
    seats["node"], seats["rate"], seats["gain"] = model.node, modes.rate[keep], dual.gain[keep]
    # A node's surcharge is at least that of each of its seats, and so at least their mean.
    seats["surcharge"] = dual.surcharge[keep] / modes.size[model.mode]
    allowance, room = objective * (1 + 1e-9) - dual.bound, _MOST_CREWS
    for service in range(scenario.num_services):
        own, crews = np.flatnonzero(model.service == service), np.zeros(room + 1, CREW)
        limits = dual.price[service], dual.worth[service], allowance
        count = list_crews(worlds, service, seats[own], limits, crews)
        if not 0 < count <= room:
            return None
        room -= count
        crews = crews[:count][crews["cost"][:count] <= objective * (1 + 1e-6)]
        picked = model.variables(len(crews), 1.0, crews["cost"])
        crew, seat = np.nonzero(crews["seats"][:, None] >> np.arange(len(own)) & 1)
        model.rows(1, (0, picked, 1.0), low=1.0, high=1.0)
        taken = np.arange(len(own)), model.seats[own], -1.0
        model.rows(len(own), (seat, picked[crew], 1.0), taken, low=0.0, high=0.0)
    return model
