"""The arrays of a batch of episodes, which grow to hold whatever instance a row is given."""

from __future__ import annotations

from typing import Any

import numpy as np

from mec_env.actions import ACTIONS
from mec_env.envs.settings import Settings
from mec_env.kernels import layout, step
from mec_env.kernels.draw import RECIPE, TASTE
from mec_env.kernels.observe import STEADY
from mec_env.scenario import Scenario, ScenarioGenerator, packing

Model = Scenario | ScenarioGenerator


class Arrays:
    """What the kernels work on. Rows share their links and trace until one needs its own."""

    def __init__(self, settings: Settings, size: int) -> None:
        example, services = settings.example, settings.example.num_services
        stores = size if isinstance(example, ScenarioGenerator) else 1
        listed = 2**services if ACTIONS[settings.action].lists_sets else 0
        self.size, self._solver = size, layout.POOLED  # the most general that any row has needed
        self.worlds = layout.allocate(size, 0, services, (stores, 0), self._solver)
        self.episodes = step.Episodes(
            rules=np.zeros(size, step.RULES),
            recipes=np.zeros(size, RECIPE),
            traces=np.zeros((stores, 0, 0, services), np.float32),
            past=np.zeros((size, 0, services, 2, settings.history), np.float32),
            sizes=np.zeros((size, listed)),
            wanted=np.zeros((size, services), np.float32),
            chosen=np.zeros((size, services), np.bool_),
            masks=np.zeros((size, listed or 2 * services), np.bool_),
            reports=np.zeros((size, step.REPORT_WIDTH)),
            tastes=np.zeros((size, services), TASTE),
            steady=np.zeros((size, services), STEADY),
            held=np.zeros((size, 0, 4 * services), np.float32),
            sums=np.zeros((size, 2, 4 * services), np.float32),
            ahead=np.zeros((size, 0), np.uint32),
        )
        # The placements that the last resets cleared, and how many nodes each had.
        self.cleared, self.cleared_nodes = self.worlds.cache.copy(), np.zeros(size, np.int64)
        self.reserve(example, stores)
        self.models = [example] * size  # what each row holds
        for row in range(size):
            self.pack(row, example, settings)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Kernels write to these arrays, and an unpickled array may be a read-only view.
        self.__dict__.update(state)
        self.cleared, self.cleared_nodes = self.cleared.copy(), self.cleared_nodes.copy()
        self.worlds, self.episodes = (
            self.worlds.copy(),
            step.Episodes(*map(np.array, self.episodes)),
        )

    def reserve(self, model: Model, stores: int) -> None:
        """Grow the arrays, if need be, to hold a model and `stores` graphs and traces."""
        old, traces, lists = self.worlds, self.episodes.traces, model.neighbours
        links = model.num_nodes**2 if lists is None else len(lists.members)
        solver = packing.solver_for(model.routing, lists)
        has = (old.nodes.shape[1], *old.links.shape, traces.shape[1], self._solver)
        slots = model.past_slots + model.num_slots
        needs = tuple(map(max, has, (model.num_nodes, stores, links, slots, solver)))
        if needs == has:
            return
        nodes, stores, links, slots, self._solver = needs
        services = model.num_services
        self.worlds = layout.allocate(self.size, nodes, services, (stores, links), self._solver)
        grown = np.zeros((stores, slots, nodes, services), np.float32)
        held, was_held = np.zeros((self.size, nodes, 4 * services), np.float32), self.episodes.held
        self.cleared = np.pad(self.cleared, ((0, 0), (0, nodes - has[0]), (0, 0)))
        ahead = np.zeros((self.size, nodes), np.uint32)
        past = np.pad(self.episodes.past, ((0, 0), (0, nodes - has[0]), *[(0, 0)] * 3))
        self.episodes = self.episodes._replace(traces=grown, past=past, held=held, ahead=ahead)
        for new, kept in zip((*self.worlds, grown, held), (*old, traces, was_held), strict=True):
            new[(slice(None), *map(slice, kept.shape[1:]))] = kept

    def pack(self, row: int, model: Model, settings: Settings) -> None:
        """Write a model, for which there is room, and the rules of its episodes into a row."""
        self.models[row] = model
        for name in step.RULES.names or ():
            self.episodes.rules[name][row] = getattr(settings, name)
        self.worlds.heads["drawn"][row] = isinstance(model, ScenarioGenerator)
        if isinstance(model, ScenarioGenerator):
            packing.pack_model(self.worlds, row, model, model.neighbours)
            self.episodes.recipes[row] = model.recipes[0]
            return
        packing.pack(self.worlds, row, model)
        if model.trace is not None and row < len(self.episodes.traces):
            self.episodes.traces[row, : len(model.record), : model.num_nodes] = model.record
