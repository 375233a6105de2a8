"""The native Gymnasium vector environment."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from mec_env.checks import Flags, InputError, choice, seeded
from mec_env.envs import spaces
from mec_env.envs.batch import Batch, spread_seeds
from mec_env.envs.row import Row
from mec_env.envs.settings import read_settings
from mec_env.kernels.layout import Array
from mec_env.scheduling.evaluator import checked_flags


class EdgeCacheVectorEnv(VectorEnv[Any, Any, Any]):
    """Many `EdgeCacheEnv`s, stepped in one call, with the trajectories of `SyncVectorEnv`.

    Takes that environment's arguments, and `num_envs`, `threads` and `autoreset_mode`.
    `envs[i]` answers for one sub-environment: `scenario`, `cache`, `node`, `evaluate` and so on.
    """

    metadata = {  # noqa: RUF012
        "render_modes": ["rgb_array", "ansi"],
        "render_fps": 2,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        threads: int = 1,
        autoreset_mode: str | AutoresetMode = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        if render_mode is not None:
            choice("render_mode", render_mode, self.metadata["render_modes"])
        if not isinstance(autoreset_mode, AutoresetMode):
            choice("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        settings = read_settings(render_mode=render_mode, **options)
        self.batch = Batch(settings, num_envs, threads)
        self.envs = [Row(self.batch, row) for row in range(num_envs)]
        self.num_envs = num_envs
        # No row is ever truncated, and all have every key: one copy of this serves a whole step.
        self._marks = [f"_{key}" for key in self.batch.outcome()[2]]
        self._flags = np.repeat([[False]] + [[True]] * len(self._marks), num_envs, axis=1)
        self.render_mode = render_mode
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self.single_action_space = spaces.action_space(settings)
        self.single_observation_space = spaces.observation_space(settings)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.observation_space = batch_space(self.single_observation_space, num_envs)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Any, dict[str, Any]]:
        """Begin new episodes. Options: "scenario" (one, or a list by row), and "reset_mask"."""
        batch, options = self.batch, dict(options or {})
        mask = options.pop("reset_mask", None)
        seeds = spread_seeds(seed, self.num_envs)
        if not isinstance(listed := options.get("scenario"), list | tuple):
            given = [batch.read_options(options)] * self.num_envs
        elif len(listed) == self.num_envs:
            given = [batch.read_options(options | {"scenario": one}) for one in listed]
        else:
            raise InputError(f"there are {len(listed)} scenarios for {self.num_envs} environments")
        if seeds[0] is not None:
            super().reset(seed=int(seeds[0]))
        if mask is None:
            rows = np.ones(self.num_envs, np.bool_)
            observations = batch.reset(seeds, given)
        else:
            rows = checked_flags("reset_mask", mask, (self.num_envs,))
            observations = batch.observe()
            for row in np.flatnonzero(rows).tolist():
                if seeds[row] is not None:
                    batch.seed(row, seeded(seeds[row]))
                batch.restart(observations, row, given[row])
        return batch.present(observations), _marked(batch.outcome()[2], rows)

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        """Step every sub-environment."""
        batch, mode = self.batch, self.autoreset_mode
        if mode is AutoresetMode.DISABLED and batch.worlds.heads["done"].any():
            raise ResetNeeded('an episode has ended; call reset(options={"reset_mask": ended})')
        observations = batch.step(actions)
        rewards, done, infos = batch.outcome()
        final: dict[str, Any] = {}
        if mode is AutoresetMode.SAME_STEP and done.any():
            last = np.full(self.num_envs, None, object)
            for row, observation in batch.last_observations(observations, done).items():
                last[row] = observation
            final = _marked({"final_obs": last, "final_info": _marked(infos, done)}, done)
            batch.restart_done(observations, done)
            infos = batch.outcome()[2]
        truncated, *everywhere = self._flags.copy()
        infos.update(zip(self._marks, everywhere, strict=True), **final)
        return batch.present(observations), rewards, done, truncated, infos

    def action_masks(self) -> Flags:
        """(num_envs, actions): every sub-environment's legal actions."""
        self.batch.require_start()
        return self.batch.episodes.masks.copy()

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Call a method, or get an attribute, of each sub-environment."""
        if name in ("step", "reset"):
            raise InputError(f"sub-environments do not {name} alone; call {name}() on the batch")
        values = [getattr(env, name) for env in self.envs]
        return tuple(value(*args, **kwargs) if callable(value) else value for value in values)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """An attribute of each sub-environment."""
        return self.call(name)

    def render(self) -> tuple[Any, ...]:
        """Each sub-environment's picture or text."""
        return self.call("render")

    def close_extras(self, **kwargs: Any) -> None:
        """Let the threads end."""
        self.batch.close()


def _marked(infos: dict[str, Any], rows: Flags) -> dict[str, Any]:
    """Add the "_key" entries by which Gymnasium says which rows have a key."""
    return infos | {f"_{key}": rows.copy() for key in infos}
