"""Playing a model behind the wrappers that it was trained with."""

from __future__ import annotations

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium
import numpy as np

from baselines.episodes import actor_of, torch_threads
from baselines.policies.wrappers import layers_of, require_statistics
from mec_env import InputError, Scenario
from mec_env.checks import Flags, show


@dataclasses.dataclass(frozen=True)
class Pipeline:
    """A model with your own wrappers around the environment; `solve` and `compare` take it.

    Only the placements are taken from the episode, so no wrapper can change their score.

    Attributes:
        model: an object with SB3's `predict`, or a function `(observation, mask) -> action`.
        make_env: from a scenario to a new wrapped Env or SB3 VecEnv that plays it. Running
            statistics must be the trained ones, and are frozen while it plays.
    """

    model: Any
    make_env: Callable[[Scenario], Any]

    def play(self, scenario: Scenario, seed: int | None) -> tuple[Flags, int]:
        """The (slots, N, S) placements of one episode, and its number of steps."""
        from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv  # loads torch

        made = self.make_env(scenario)
        venv = DummyVecEnv([lambda: made]) if isinstance(made, gymnasium.Env) else made
        if not isinstance(venv, VecEnv) or not venv.has_attr("held_out"):
            raise InputError(
                f"make_env gave {show(made)}; it must give one of mec-env's environments, wrapped "
                "or not, as a Gymnasium Env or an SB3 VecEnv"
            )
        with contextlib.closing(venv), _frozen(venv), torch_threads(1):
            venv.seed(seed)
            return self._episode(venv, scenario, seed)

    def _episode(self, venv: Any, scenario: Scenario, seed: int | None) -> tuple[Flags, int]:
        def read(name: str) -> Any:
            return venv.get_attr(name, 0)[0]

        observations, actor = venv.reset(), actor_of(self.model, venv)
        if read("scenario") != scenario:
            raise InputError(
                "the environment from make_env plays another instance than it was given; make it "
                "with scenario=scenario, and with no option that changes it, as routing or online"
            )
        if scenario.online:  # so that no wrapper reads the future by mistake
            venv.env_method("seal")
            venv.seed(seed)
            observations = venv.reset()
        caches, steps, done = {}, 0, False
        while not done:
            slot = read("slot")
            masks = np.stack(venv.env_method("action_masks"))
            observations, _, dones, infos = venv.step(np.asarray(actor(observations, masks)))
            steps, done = steps + 1, dones[0]
            caches[slot] = read("previous_cache" if done else "cache")
        if len(caches) < scenario.num_slots:
            raise InputError(
                f"the wrapped episode showed {len(caches)} of the trace's {scenario.num_slots} "
                "slots; drop the wrapper that cuts it short or skips them"
            )
        if infos[0].get("TimeLimit.truncated") and steps < scenario.num_nodes:
            warnings.warn(
                f"a time limit lets only {steps} of the {scenario.num_nodes} nodes act",
                stacklevel=4,
            )
        return np.array(list(caches.values())), steps


@contextlib.contextmanager
def _frozen(venv: Any) -> Iterator[None]:
    """Stop the updates of VecNormalize and of Gymnasium's NormalizeObservation."""
    with contextlib.ExitStack() as stack:
        for layer in layers_of(venv):
            if "obs_rms" not in vars(layer):
                continue
            require_statistics([layer])
            switch = "training" if "training" in vars(layer) else "update_running_mean"
            stack.callback(setattr, layer, switch, getattr(layer, switch, True))
            setattr(layer, switch, False)
        yield
