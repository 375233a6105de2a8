"""A batch of episodes: the state behind every form of the environment."""

from __future__ import annotations

import itertools
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from mec_env.checks import Flags, Floats, InputError, integer, known_keys, seeded
from mec_env.envs import spaces
from mec_env.envs.settings import Settings
from mec_env.kernels import layout, step
from mec_env.kernels.draw import RECIPE, TASTE
from mec_env.kernels.jit import direct
from mec_env.kernels.layout import Array
from mec_env.kernels.observe import FEATURES, STEADY
from mec_env.kernels.streams import stream_key
from mec_env.scenario import Scenario, ScenarioGenerator, packing
from mec_env.scheduling.evaluator import checked_flags

advance = direct(step.advance)
_NUMBERS = {
    "objective": step.OBJECTIVE,
    "response_time": step.RESPONSE_TIME,
    "outsourced": step.OUTSOURCED,
}
_MOVING_NUMBERS = {"loading_cost": step.LOADING, "total_cost": step.TOTAL}


class Batch:
    """B environments in one set of arrays.

    The kernel restarts a row by itself when it draws from a `ScenarioGenerator` or replays the
    environment's scenario. Any other scenario is packed here, for one episode.
    """

    def __init__(self, settings: Settings, size: int, threads: int = 1) -> None:
        self.settings = settings
        self.size = integer("num_envs", size, 1)
        self.threads = min(integer("threads", threads, 1), size)
        self.started = False
        self.rngs: list[np.random.Generator | None] = [None] * size
        self._pools: dict[int, ThreadPoolExecutor] = {}  # by process: a fork has no threads
        self._given: dict[int, Scenario] = {}  # rows that play a scenario for one episode
        example, services = settings.example, settings.example.num_services
        self.moving = example.num_slots > 0
        self._numbers = _NUMBERS | _MOVING_NUMBERS if self.moving else _NUMBERS
        self.observation_shape = size, services, len(FEATURES)

        stores = size if isinstance(example, ScenarioGenerator) else 1
        self.worlds = layout.allocate(size, 0, services, (stores, 0), layout.POOLED)
        self._solver = layout.POOLED  # the most general that any row has needed
        rules = np.zeros(1, step.RULES)
        for name in ("horizon", "slots", "improvement", "random_order"):
            rules[name] = getattr(settings, name)
        listed = 2**services if settings.discrete else 0
        drawn = example if isinstance(example, ScenarioGenerator) else None
        self.episodes = step.Episodes(
            rules=rules,
            recipes=drawn.recipes.copy() if drawn else np.zeros(1, RECIPE),
            traces=np.zeros((stores, 0, 0, services), np.float32),
            sizes=np.zeros((size, listed)),
            codes=np.zeros(size, np.int64),
            chosen=np.zeros((size, services), np.bool_),
            masks=np.zeros((size, listed or 2 * services), np.bool_),
            reports=np.zeros((size, step.REPORT_WIDTH)),
            tastes=np.zeros((size, services), TASTE),
            steady=np.zeros((size, services), STEADY),
            held=np.zeros((size, 0, 4 * services), np.float32),
            sums=np.zeros((size, 2, 4 * services), np.float32),
            ahead=np.zeros((size, 0), np.uint32),
        )
        self._reserve(example, stores)
        for row in range(size):
            self._pack(row, example, with_trace=row < stores)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_pools": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Kernels write to these arrays, and an unpickled array may be a read-only view.
        self.__dict__.update(state)
        self.worlds = layout.Worlds._make([*map(np.array, self.worlds.arrays), self.worlds.exact])
        self.episodes = step.Episodes(*map(np.array, self.episodes))

    def _reserve(self, model: Scenario | ScenarioGenerator, stores: int) -> None:
        """Grow the arrays, if need be, to hold a model and `stores` graphs and traces."""
        old, traces, lists = self.worlds, self.episodes.traces, model.neighbours
        links = model.num_nodes**2 if lists is None else len(lists.members)
        solver = packing.solver_for(model.routing, lists)
        has = (old.nodes.shape[1], *old.links.shape, traces.shape[1], self._solver)
        needs = tuple(map(max, has, (model.num_nodes, stores, links, model.num_slots, solver)))
        if needs == has:
            return
        nodes, stores, links, slots, self._solver = needs
        services = model.num_services
        self.worlds = layout.allocate(self.size, nodes, services, (stores, links), self._solver)
        grown = np.zeros((stores, slots, nodes, services), np.float32)
        held, was_held = np.zeros((self.size, nodes, 4 * services), np.float32), self.episodes.held
        ahead = np.zeros((self.size, nodes), np.uint32)
        self.episodes = self.episodes._replace(traces=grown, held=held, ahead=ahead)
        for new, kept in zip(
            (*self.worlds.arrays, grown, held), (*old.arrays, traces, was_held), strict=True
        ):
            new[(slice(None), *map(slice, kept.shape[1:]))] = kept

    def _pack(self, row: int, model: Scenario | ScenarioGenerator, with_trace: bool = True) -> None:
        self.worlds.heads["drawn"][row] = isinstance(model, ScenarioGenerator)
        if isinstance(model, ScenarioGenerator):
            packing.pack_model(self.worlds, row, model, model.neighbours)
            return
        packing.pack(self.worlds, row, model)
        if model.trace is not None and with_trace:
            self.episodes.traces[row, : model.num_slots, : model.num_nodes] = model.trace

    def _choose_instance(self, row: int, given: Scenario | None) -> None:
        """Make the row ready for the kernel to restart."""
        source = self.settings.source
        if given is None and callable(source) and not isinstance(source, ScenarioGenerator):
            given = self.settings.adopt(source(self.rngs[row] or seeded(None)))
        if given is not None:
            self._reserve(given, self.size)
            self._pack(row, given)
            self._given[row] = given
        elif self._given.pop(row, None) is not None:
            self._pack(row, self.settings.example)

    def read_options(self, options: Mapping[str, Any] | None) -> Scenario | None:
        """The scenario in `reset`'s options, if there is one."""
        if not options:
            return None
        known_keys("reset option", options, ("scenario",))
        return None if options["scenario"] is None else self.settings.adopt(options["scenario"])

    def seed(self, row: int, rng: np.random.Generator) -> None:
        """Start a row's stream of instances from a generator."""
        self.rngs[row] = rng
        self.worlds.heads["instances"][row] = stream_key(rng)

    def restart(self, observations: Array, row: int, given: Scenario | None = None) -> None:
        """Begin a new episode in one row, and write its observation."""
        self._choose_instance(row, given)
        self.worlds.heads["restart"][row] = True
        advance(self.worlds, self.episodes, observations, row, row + 1)

    def reset(self, seeds: Sequence[int | None], given: Sequence[Scenario | None]) -> Array:
        """Begin a new episode in every row. Returns the (B, S, F) features."""
        for row, rng in enumerate([None if seed is None else seeded(seed) for seed in seeds]):
            if rng is not None or self.rngs[row] is None:
                self.seed(row, rng or seeded(None))
        for row, scenario in enumerate(given):
            self._choose_instance(row, scenario)
        self.worlds.heads["restart"] = self.started = True
        return self._advance()

    def restart_done(self, observations: Array, done: Flags) -> None:
        """Begin a new episode in the rows that have ended, and write their observations."""
        if done.all():
            observations[:] = self.reset([None] * self.size, [None] * self.size)
        else:
            for row in np.flatnonzero(done).tolist():
                self.restart(observations, row)

    def step(self, actions: Any) -> Array:
        """Step every row; a row whose episode has ended restarts instead."""
        self.require_start()
        episodes = self.episodes
        if self.settings.discrete:
            episodes.codes[:] = spaces.checked_codes(actions, (self.size,), episodes.masks.shape[1])
        else:
            episodes.chosen[:] = checked_flags("action", actions, episodes.chosen.shape)
        for row in [row for row in self._given if self.worlds.heads["done"][row]]:
            self._choose_instance(row, None)
        return self._advance()

    def _advance(self) -> Array:
        observations = np.empty(self.observation_shape, np.float32)
        if self.threads == 1:
            advance(self.worlds, self.episodes, observations, 0, self.size)
            return observations
        if (process := os.getpid()) not in self._pools:
            self._pools = {process: ThreadPoolExecutor(self.threads - 1)}
        arguments = self.worlds, self.episodes, observations
        ends = [self.size * part // self.threads for part in range(self.threads + 1)]
        own, *others = itertools.pairwise(ends)
        parts = [self._pools[process].submit(advance, *arguments, *rows) for rows in others]
        try:
            advance(*arguments, *own)
        finally:
            wait(parts)
        for part in parts:
            part.result()
        return observations

    def close(self) -> None:
        """Let the threads end."""
        self._pools = {}

    def require_start(self) -> None:
        """Refuse to go on before the first reset."""
        if not self.started:
            raise ResetNeeded("there is no episode yet; call reset() first")

    def present(self, observations: Array) -> Any:
        """The observations in the form that the settings ask for."""
        if self.settings.full_observation:
            return spaces.full_observation(self.worlds)
        return observations.reshape(self.size, -1)

    def observe(self) -> Array:
        """The current (B, S, F) features."""
        self.require_start()
        observations = np.empty(self.observation_shape, np.float32)
        step.observe_all(self.worlds, self.episodes, observations)
        return observations

    def last_observations(self, observations: Array, done: Flags) -> dict[int, Any]:
        """Copies of the observations of the rows that have ended, in the settings' form."""
        shown, rows = self.present(observations), np.flatnonzero(done).tolist()
        if isinstance(shown, dict):
            return {row: {key: part[row] for key, part in shown.items()} for row in rows}
        return dict(zip(rows, shown[done], strict=True))

    def outcome(self) -> tuple[Floats, Flags, dict[str, Array]]:
        """The last rewards, ends and infos, as new arrays."""
        columns = self.episodes.reports.T.copy()
        flags = columns.astype(np.bool_)
        infos = {key: columns[column] for key, column in self._numbers.items()}
        infos["feasible"], infos["trimmed"] = flags[step.FEASIBLE], flags[step.TRIMMED]
        return columns[step.REWARD], flags[step.DONE], infos

    def info(self, report: list[float]) -> dict[str, Any]:
        """One row's info, from its report."""
        _, objective, response_time, outsourced, loading, total, feasible, trimmed, _ = report
        info = {
            "objective": objective,
            "response_time": response_time,
            "outsourced": outsourced,
            "feasible": feasible != 0,
            "trimmed": trimmed != 0,
        }
        if self.moving:
            info["loading_cost"], info["total_cost"] = loading, total
        return info

    def head(self, row: int, field: str) -> Any:
        """One value of a row's state."""
        self.require_start()
        return self.worlds.heads[field][row].item()

    def cache(self, row: int) -> Flags:
        """A copy of a row's placement."""
        return np.array(self.worlds.cache[row, : self.head(row, "nodes")])

    def scenario(self, row: int) -> Scenario:
        """What a row is playing; of a trace, the slots of this episode."""
        model = self._given.get(row, self.settings.example)
        if not isinstance(model, Scenario):
            self.require_start()
            return packing.unpack(self.worlds, row, model, self.episodes.traces[row])
        if self.started and (slots := self.head(row, "slots")) < model.num_slots:
            first = self.head(row, "first_slot")
            return model.window(first, first + slots)
        return model

    def sets_from(self, action: Any) -> Flags:
        """(1, S): the set that one action stands for."""
        services = self.settings.example.num_services
        if not self.settings.discrete:
            return checked_flags("action", action, (services,))[None]
        code = int(spaces.checked_codes(action, (), 2**services))
        return np.array([[code >> service & 1 for service in range(services)]], np.bool_)


def spread_seeds(seed: int | Sequence[int | None] | None, size: int) -> list[int | None]:
    """A seed for each row: seed k gives row i the seed k + i."""
    if seed is None:
        return [None] * size
    if not isinstance(seed, Sequence | np.ndarray):
        return [integer("seed", seed) + row for row in range(size)]
    if len(seed) != size:
        raise InputError(f"there are {len(seed)} seeds for {size} environments; give one each")
    return list(seed)
