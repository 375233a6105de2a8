"""Use every kernel, as the commands do, through what the first release already offered.

    python experiments/first_use.py

From an empty cache, this prints how long numba's compiler ran: in seconds of wall-clock time, and
of CPU time. It is one process, so no helper is compiled twice, as it is by separate commands.
"""

from __future__ import annotations

import time
from typing import Any

import gymnasium
import numpy as np
from numba.core import event

import baselines
import mec_env

POOLED: dict[str, Any] = {"nodes": 5, "services": 4}
CLUSTERS = POOLED | {"topology": "clusters", "routing": "exact", "clusters": 2}
RADIUS = POOLED | {"topology": "radius", "routing": "exact", "core_mbps": 5000}
BUSY_CLOUD = RADIUS | {"core_mbps": 20}  # the planner then anneals with the full scheduler
SEARCHES = "random", "greedy", "ice:iterations=100", "planner:moves=3000", "exact:moves=100"


def use_everything() -> None:
    """Step, schedule and search under each form of routing."""
    for options in (POOLED, CLUSTERS, RADIUS, BUSY_CLOUD):
        env = gymnasium.make("EdgeCacheRanked-v0", **options)
        env.reset(seed=0)
        env.step(1)
        mec_env.parallel_env("EdgeCache-v0", **options).reset(seed=0)
        scenario = mec_env.random_scenario(0, **options)
        mec_env.Evaluator(scenario).what_if(0, np.eye(scenario.num_services))
        for search in SEARCHES:
            baselines.solve(search, scenario)


class _Stopwatch(event.Listener):
    """Sums the time for which numba holds its compiler's lock, which it takes recursively."""

    def __init__(self) -> None:
        self.depth, self.seconds = 0, np.zeros(2)

    def on_start(self, happened: Any) -> None:
        if self.depth == 0:
            self.seconds -= time.perf_counter(), time.process_time()
        self.depth += 1

    def on_end(self, happened: Any) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.seconds += time.perf_counter(), time.process_time()


if __name__ == "__main__":
    event.register("numba:compiler_lock", stopwatch := _Stopwatch())
    use_everything()
    print(*stopwatch.seconds)
