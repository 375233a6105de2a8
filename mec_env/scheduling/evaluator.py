"""Scheduling placements of one scenario."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mec_env.checks import Flags, Floats, InputError, integer, show
from mec_env.kernels import layout
from mec_env.kernels.jit import direct
from mec_env.kernels.placement import schedule_placement, score_sets
from mec_env.scenario import Scenario, ScenarioLike, as_scenario
from mec_env.scenario.packing import packed
from mec_env.scheduling.result import Schedule

_schedule_placement = direct(schedule_placement)
_score_sets = direct(score_sets)


def checked_flags(field: str, values: Any, shape: tuple[int, ...]) -> Flags:
    """Zeros and ones of any numeric type, as a boolean array of the given shape."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{field} has rows of different lengths; give shape {shape}") from None
    if array.shape != shape:
        raise InputError(f"{field} has shape {array.shape}; it must have shape {shape}")
    if array.dtype == np.bool_:
        return array
    flags: Flags = array == 1
    if not (flags | (array == 0)).all():
        raise InputError(f"{field} holds {show(array[~flags & (array != 0)][0])}; use 0 or 1")
    return flags


def what_if(worlds: layout.Worlds, row: int, node: int, sets: Flags) -> Floats:
    """The objective with each of the (K, S) sets at one node. The world stays as it is."""
    index = integer("node", node, 0, int(worlds.heads["nodes"][row]) - 1)
    candidates = np.zeros((len(sets) + 1, sets.shape[1]), np.bool_)
    candidates[1:] = sets
    scores = np.empty(len(sets))
    _score_sets(worlds, row, index, candidates, scores)
    return scores


def schedule_of(worlds: layout.Worlds, scenario: Scenario, afresh: bool) -> Schedule:
    """The schedule of world 0, which holds the scenario; unless `afresh`, it is solved already."""
    nodes, services = scenario.shape
    table = np.zeros((nodes + 4, services))
    node, objective, response, outsourced, feasible = _schedule_placement(worlds, afresh, table)
    if node >= 0:
        needed = scenario.service_storage_gb[worlds.cache[0, node]].sum()
        raise InputError(
            f"cache: node {scenario.node_names[node]!r} holds {needed:g} GB of services "
            f"but has {scenario.node_storage_gb[node]:g} GB; remove a service"
        )
    arcs = None
    if worlds.exact and worlds.heads["solver"][0] == layout.FLOW:
        counts, copied = worlds.services["arcs"][0].tolist(), worlds.arcs[0, 0].copy()
        arcs = [copied[service, :count] for service, count in enumerate(counts)]
    return Schedule(scenario, objective, response, outsourced, feasible, table, arcs)


class Evaluator:
    """A scenario in the kernels' arrays, with a current placement that starts empty."""

    def __init__(self, scenario: ScenarioLike) -> None:
        self.scenario = as_scenario(scenario)
        self.worlds = packed(self.scenario)
        self.schedule(self.worlds.cache[0])

    @property
    def cache(self) -> Flags:
        """A copy of the current placement."""
        return np.array(self.worlds.cache[0])

    def schedule(self, cache: ArrayLike) -> Schedule:
        """Make an (N, S) placement the current one, and schedule it afresh."""
        flags, previous = (
            checked_flags("cache", cache, self.scenario.shape),
            self.worlds.cache.copy(),
        )
        self.worlds.cache[0] = flags
        try:
            return schedule_of(self.worlds, self.scenario, afresh=True)
        except InputError:
            self.schedule(previous[0])
            raise

    def what_if(self, node: int, sets: ArrayLike) -> Floats:
        """The objective with each of the (K, S) sets at one node, trimmed to fit if need be."""
        shape = (*np.shape(sets)[:1], self.scenario.num_services)
        return what_if(
            self.worlds, 0, node, checked_flags("sets", sets, shape).reshape(-1, shape[-1])
        )


_recent = threading.local()


def schedule(scenario: ScenarioLike, cache: ArrayLike) -> Schedule:
    """The optimal schedule of an (N, S) placement of zeros and ones.

    For a scenario with a trace this is its first slot; `scenario.at(slot)` gives the others.
    """
    evaluator: Evaluator | None = getattr(_recent, "evaluator", None)
    if evaluator is None or evaluator.scenario is not scenario:
        evaluator = _recent.evaluator = Evaluator(scenario)
    return evaluator.schedule(cache)
