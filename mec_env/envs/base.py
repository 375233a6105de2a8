"""One environment, alone or inside a batch."""

from __future__ import annotations

import functools
import warnings
from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded

from mec_env.checks import Flags, Floats, InputError, integer, unknown
from mec_env.envs import spaces
from mec_env.envs.batch import Batch
from mec_env.envs.settings import OPTIONS, RENDER_MODES
from mec_env.formulas import subsets
from mec_env.kernels import step
from mec_env.kernels.jit import entry_point
from mec_env.kernels.observe import FEATURES
from mec_env.scenario import Scenario, ScenarioGenerator, packing
from mec_env.scheduling import Schedule, schedule
from mec_env.scheduling.evaluator import checked_flags, schedule_of, what_if

_WHOLE = (int, np.int64)


class _Handles:
    """Ready-made ways into one row's arrays. Finding them anew would take a fifth of a step."""

    def __init__(self, batch: Batch, row: int) -> None:
        self.worlds, episodes = batch.worlds, batch.episodes
        self.features = np.empty((1, *batch.shape), np.float32)
        self.flat, self.chosen = self.features.ravel(), episodes.chosen[row]
        self.code, self.report = episodes.codes[row:].data, episodes.reports[row].data
        self.menu = None if batch.view.menus is None else batch.view.menus[row]
        self.mask = (
            episodes.masks[row] if self.menu is None else batch.masks(slice(row, row + 1))[0]
        )
        arguments = self.worlds, episodes, self.features, row, row + 1
        self.advance = functools.partial(entry_point(step.advance, *arguments), *arguments)


class Row(gymnasium.Env[Any, Any]):
    """One row of a batch. Only `reset`, `step` and `configure` change its state."""

    metadata = {"render_modes": RENDER_MODES, "render_fps": 2}  # noqa: RUF012
    feature_names = FEATURES

    def __init__(self, batch: Batch, row: int) -> None:
        self.batch, self.row, self._rows = batch, row, slice(row, row + 1)
        self.action_space, self.observation_space = batch.action_space, batch.observation_space
        self.feature_names, self.render_mode = batch.view.features, batch.settings.render_mode
        self._flat = batch.settings.observation == "flat" and batch.settings.mask != "observation"
        self._viewer: Any = None
        self._handles: Any = None
        self._sealed = False
        self._known: tuple[Any, dict[int | None, Scenario]] = None, {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_viewer": None, "_handles": None}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Begin an episode; `options={"scenario": ...}` gives the instance for this one."""
        batch, row = self.batch, self.row
        given = batch.read_options(row, options)
        if seed is not None:
            super().reset(seed=integer("seed", seed))
        elif batch.size > 1:  # the batch seeds its rows too
            self._np_random = batch.rngs[row]
        if batch.rngs[row] is not self.np_random:
            batch.seed(row, self.np_random)
        observation = self._present(batch.restart(row, given))
        return observation, batch.info(row, batch.episodes.reports[row].tolist())

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Give the acting node a new set."""
        batch, own = self.batch, self._handles
        if own is None or own.worlds is not batch.worlds:
            own = self._new_handles()
        if own.report[step.DONE]:
            raise ResetNeeded("no episode is running; call reset() first")
        if not batch.actions:
            own.chosen[:] = self._set_of(action)
        else:
            if not (type(action) in _WHOLE and 0 <= action < batch.actions):
                action = int(spaces.checked_codes(action, (), batch.actions))
            if own.menu is None:
                own.code[0] = action
            else:
                own.chosen[:] = own.menu[action]
        own.advance()
        report = own.report.tolist()
        if self._flat and self.render_mode != "human":
            observation = own.flat.copy()
        else:
            observation = self._present(own.features)
        return observation, report[0], report[-1] != 0, False, batch.info(self.row, report)

    def _new_handles(self) -> _Handles:
        self.batch.require_start()
        self._handles = handles = _Handles(self.batch, self.row)
        return handles

    def _present(self, features: Any) -> Any:
        if self.render_mode == "human":
            self.render()
        if self.batch.settings.observation == "flat":  # its observation is the features themselves
            features = features.copy()
        return spaces.row_of(self.batch.present(features, self._rows), 0)

    def configure(self, **options: Any) -> None:
        """Change options, such as `arrival_rate`, from the next reset on. The spaces must stay."""
        self.batch.configure(self.row, options)

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        """Set an attribute; one that has an option's name is configured."""
        if name in OPTIONS and name not in vars(self):
            self.configure(**{name: value})
            return True
        if force and not hasattr(self, name):
            warnings.warn(
                f"{unknown('option', name, OPTIONS)}. Setting it has no effect", stacklevel=3
            )
        return super().set_wrapper_attr(name, value, force=force)

    @property
    def options(self) -> dict[str, Any]:
        """The options that the environment was made or configured with."""
        given = self.batch.coming[self.row].options
        return {key: value for key, value in given.items() if key != "preset"}

    def _scenarios(self) -> dict[int | None, Scenario]:
        """This episode's scenario, and the slots of it that were asked for."""
        batch, row = self.batch, self.row
        model, head = batch.models[row], batch.worlds.heads[row]
        if self._known[0] != (
            episode := (model, head[["instances", "first_slot", "slots"]].item())
        ):
            if not isinstance(model, Scenario):
                batch.require_start()
                model = packing.unpack(batch.worlds, row, model, batch.episodes.traces[row])
            if 0 < head["slots"] < model.num_slots:
                model = model.window(head["first_slot"], head["first_slot"] + head["slots"])
            self._known = episode, {None: model}
        return self._known[1]

    @property
    def scenario(self) -> Scenario:
        """The instance of this episode. Its trace holds the future too, unless it is sealed."""
        whole = self._scenarios()[None]
        return self.revealed if self._sealed and whole.online else whole

    @property
    def revealed(self) -> Scenario:
        """All that an online policy may know now; see `Scenario.before`."""
        if not (whole := self._scenarios()[None]).online:
            raise InputError("this environment is not online; read scenario and arrivals")
        return whole.before(self.time // whole.num_nodes)

    @property
    def history_slots(self) -> int:
        """The past slots in an observation: the option `history`, or its default."""
        return self.batch.settings.history

    def seal(self) -> None:
        """In the online task, let `scenario` give only what is `revealed`, from now on."""
        self._sealed = True

    @property
    def cache(self) -> Flags:
        """A copy of the (N, S) placement."""
        return np.array(self.batch.worlds.cache[self.row, : self.batch.head(self.row, "nodes")])

    @property
    def previous_cache(self) -> Flags:
        """The placement that the last `reset` cleared. An SB3 VecEnv resets as an episode ends."""
        self.batch.require_start()
        return np.array(self.batch.cleared[self.row, : self.batch.cleared_nodes[self.row]])

    @property
    def arrivals(self) -> Floats:
        """A copy of the (N, S) demand that the agent may see now; online, the last slot's."""
        nodes = self.batch.head(self.row, "nodes")
        return np.array(self.batch.worlds.cells["arrival"][self.row, :nodes])

    @property
    def last_schedule(self) -> Schedule:
        """The schedule behind the last reward and `info`. It is read out only when asked for."""
        batch, known = self.batch, self._scenarios()
        scenario, slot = known[None], max(self.time - 1, 0) // known[None].num_nodes
        if online := scenario.online:
            scenario = self.revealed.at(0)
        elif batch.moving:
            scenario = known[slot] = known.get(slot) or scenario.at(slot)
        if batch.moving and not online and slot < self.slot:  # the demand has moved on since
            result = schedule(scenario, self.cache)
        else:
            result = schedule_of(batch.worlds.copy(self._rows), scenario, afresh=False)
        report = batch.episodes.reports[self.row, step.OBJECTIVE : step.OUTSOURCED + 1]
        result.objective, result.response_time, result.outsourced = report.tolist()
        return result

    @property
    def node(self) -> int:
        """The node that acts next."""
        return int(self.batch.head(self.row, "node"))

    @property
    def time(self) -> int:
        """The steps taken in this episode."""
        return int(self.batch.head(self.row, "time"))

    @property
    def horizon(self) -> int:
        """The steps in this episode."""
        return int(self.batch.head(self.row, "horizon"))

    @property
    def slot(self) -> int:
        """The current slot of `scenario`'s trace; 0 without one."""
        return int(self.batch.head(self.row, "slot"))

    @property
    def waiting(self) -> Flags:
        """(N,) the nodes that act after this one in this round."""
        return np.array(self.batch.worlds.nodes["waiting"][self.row, : len(self.cache)])

    def held_out(self, split: str, count: int, seed: int = 0) -> list[Scenario]:
        """Up to `count` instances that training never meets, from "validation" or "test".

        Random instances come from that split. A trace gives the consecutive windows of that span.
        A scenario without a trace has nothing to hold out, and is repeated.
        """
        return self.batch.coming[self.row].held_out(split, count, seed)

    def action_masks(self) -> Flags:
        """The legal actions: a flag each, or for MultiBinary 2 * S, (may skip, may cache) pairs."""
        mask: Flags = (self._handles or self._new_handles()).mask.copy()
        return mask

    def action_sets(self) -> Flags:
        """(actions, S): the set that each Discrete action now stands for, before any trimming."""
        self.batch.require_start()
        menus = self.batch.view.menus
        return subsets(self.batch.shape[0]) if menus is None else np.array(menus[self.row])

    def _set_of(self, action: Any) -> Flags:
        services, menus = self.batch.shape[0], self.batch.view.menus
        if not self.batch.actions:
            return checked_flags("action", action, (services,))
        code = int(spaces.checked_codes(action, (), self.batch.actions))
        return np.asarray(
            code >> np.arange(services) & 1 > 0 if menus is None else menus[self.row, code]
        )

    def evaluate(self, action: Any, node: int | None = None) -> float:
        """The objective if a node, by default the acting one, took the set of an action."""
        return float(self._what_if(self._set_of(action)[None], node)[0])

    def evaluate_all(self, node: int | None = None) -> Floats:
        """`evaluate` for each of the `action_sets`; those too large are trimmed."""
        return self._what_if(self.action_sets(), node)

    def _what_if(self, sets: Flags, node: int | None) -> Floats:
        self.batch.require_start()
        return what_if(self.batch.worlds, self.row, self.node if node is None else node, sets)

    def render(self) -> Any:
        """A picture (H, W, 3) for "rgb_array", text for "ansi", a window for "human"."""
        return self.view(self.render_mode)

    def view(self, mode: str | None) -> Any:
        """Render in a given mode."""
        if mode is None:
            return None
        from mec_env.rendering import Viewer  # matplotlib is slow to load

        if self._viewer is None:
            self._viewer = Viewer()
        ended = self.batch.head(self.row, "done")
        return self._viewer.show(
            mode,
            self._scenarios()[None],
            self.cache,
            node=None if ended else self.node,
            time=self.time,
            horizon=self.horizon,
            slot=self.slot,
        )

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None


def _option(name: str) -> property:
    """An attribute that stands for an option. A user's subclass may have its own of that name."""

    def read(row: Row) -> Any:
        own = vars(row)
        return own[name] if name in own else getattr(row.batch.coming[row.row].example, name, None)

    def write(row: Row, value: Any) -> None:
        if type(row).__module__.startswith("mec_env."):
            row.configure(**{name: value})
        else:
            vars(row)[name] = value

    return property(read, write)


for _name in ScenarioGenerator.option_names():
    setattr(Row, _name, _option(_name))
