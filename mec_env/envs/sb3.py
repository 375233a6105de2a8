"""The native Stable-Baselines3 VecEnv."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from mec_env.checks import Flags
from mec_env.envs import spaces
from mec_env.envs.batch import Batch
from mec_env.envs.row import Row
from mec_env.envs.settings import read_settings
from mec_env.envs.single import EdgeCacheEnv


class _SubEnv(Row):
    """What `get_attr` and `env_method` reach."""

    metadata = EdgeCacheEnv.metadata


class EdgeCacheVecEnv(VecEnv):
    """Many `EdgeCacheEnv`s, stepped in one call, with the trajectories of `DummyVecEnv`."""

    def __init__(self, num_envs: int, threads: int = 1, **options: Any) -> None:
        settings = read_settings(**options)
        self.batch = Batch(settings, num_envs, threads)
        self.envs = [_SubEnv(self.batch, row) for row in range(num_envs)]
        self._actions: Any = None
        super().__init__(
            num_envs, spaces.observation_space(settings), spaces.action_space(settings)
        )

    def _infos(self) -> list[dict[str, Any]]:
        return list(map(self.batch.info, self.batch.episodes.reports.tolist()))

    def reset(self) -> Any:
        """Begin new episodes, using up the stored seeds and options."""
        given = [self.batch.read_options(options) for options in self._options]
        observations = self.batch.reset(self._seeds, given)
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = self._infos()
        return self.batch.present(observations)

    def step_async(self, actions: Any) -> None:
        """Keep the actions for `step_wait`."""
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Step every sub-environment, and reset at once those that end."""
        batch = self.batch
        observations = batch.step(self._actions)
        (rewards, done, _), infos = batch.outcome(), self._infos()
        for info in infos:
            info["TimeLimit.truncated"] = False
        if done.any():
            last = batch.last_observations(observations, done)
            batch.restart_done(observations, done)
            for row, observation in last.items():
                infos[row]["terminal_observation"] = observation
                self.reset_infos[row] = batch.info(batch.episodes.reports[row].tolist())
        return batch.present(observations), rewards.astype(np.float32), done, infos

    def action_masks(self) -> Flags:
        """(num_envs, actions): every sub-environment's legal actions."""
        self.batch.require_start()
        return self.batch.episodes.masks.copy()

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Call a method of some sub-environments."""
        if method_name == "action_masks" and indices is None:
            return list(self.action_masks())
        return [method(*args, **kwargs) for method in self.get_attr(method_name, indices)]

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """An attribute of some sub-environments."""
        return [getattr(self.envs[row], attr_name) for row in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute of some sub-environments. Their state is read-only."""
        for row in self._get_indices(indices):
            setattr(self.envs[row], attr_name, value)

    def env_is_wrapped(
        self,
        wrapper_class: type[gymnasium.Wrapper[Any, Any, Any, Any]],
        indices: VecEnvIndices = None,
    ) -> list[bool]:
        """Sub-environments have no wrappers."""
        return [False for _ in self._get_indices(indices)]

    def get_images(self) -> Sequence[Any]:
        """Each sub-environment's picture."""
        return self.env_method("render")

    def close(self) -> None:
        """Close windows, and let the threads end."""
        self.env_method("close")
        self.batch.close()
