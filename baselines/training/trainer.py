"""Starting and resuming a run."""

from __future__ import annotations

import contextlib
import dataclasses
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.utils import set_random_seed

from baselines.episodes import torch_threads
from baselines.training import imitation
from baselines.training.algorithms import Recipe
from baselines.training.journal import Journal
from baselines.training.run import Run
from baselines.training.settings import CHECKPOINT_SECONDS, TrainSettings
from baselines.training.validation import Validation
from mec_env import WINDOW, InputError, as_scenario
from mec_env.checks import integer, number
from mec_env.files import PathLike

Progress = Callable[[str, int, int, str], Any]  # phase, done, total, remark
_LESSON_STEPS = 12_000


def train(
    out: PathLike,
    *,
    progress: Progress | None = None,
    checkpoint_seconds: float = CHECKPOINT_SECONDS,
    **settings: Any,
) -> Run:
    """Train into a new folder. The settings are the fields of `TrainSettings`."""
    folder, options = Path(out).expanduser(), dict(settings.get("options") or {})
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(
            f"{out} already exists; choose another folder, or continue it with --resume"
        )
    stored = options | ({"scenario": "scenario.json"} if "scenario" in options else {})
    run = Run(folder, TrainSettings.from_dict(settings | {"options": stored}))
    options = dict(run.settings.options) | options
    if "scenario" in options:
        options["scenario"] = as_scenario(options["scenario"])
    trainer = _Trainer(run, options, progress, checkpoint_seconds)
    model = trainer.recipe.new_model()  # the last thing that can refuse the settings
    folder.mkdir(parents=True, exist_ok=True)
    with _alone_in(folder):
        if "scenario" in options:
            options["scenario"].save(folder / "scenario.json")
        return trainer.finish(model)


def resume(
    folder: PathLike,
    steps: int | None = None,
    *,
    progress: Progress | None = None,
    checkpoint_seconds: float = CHECKPOINT_SECONDS,
) -> Run:
    """Continue a run from its last checkpoint, to its own number of steps or a larger one."""
    run = Run.load(folder)
    if steps is not None:
        longer = dataclasses.replace(
            run.settings, steps=integer("steps", steps, run.settings.steps)
        )
        run = Run(run.folder, longer)
    with _alone_in(run.folder):
        trainer = _Trainer(run, run.options, progress, checkpoint_seconds)
        recipe = trainer.recipe
        return trainer.finish(
            run.model(recipe.env) if run.model_path.exists() else recipe.new_model()
        )


@contextlib.contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    try:
        with filelock.FileLock(folder / ".lock", timeout=0):
            yield
    except filelock.Timeout:
        raise InputError(f"another process is training in {folder}; let it end first") from None


@contextlib.contextmanager
def _stop_request() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C or SIGTERM into a flag; a second one acts at once."""
    asked = threading.Event()
    on_main = threading.current_thread() is threading.main_thread()
    before = {kind: signal.getsignal(kind) for kind in (signal.SIGINT, signal.SIGTERM) if on_main}

    def restore() -> None:
        for kind, handler in before.items():
            signal.signal(kind, handler)

    def ask(*_: Any) -> None:
        asked.set()
        restore()

    for kind in before:
        signal.signal(kind, ask)
    try:
        yield asked
    finally:
        restore()


class _Trainer(BaseCallback):
    """Trains in stretches that begin with new episodes, and with seeds made from the step count.

    A checkpoint is taken only between stretches, so a resumed run is the run that it would have
    been without the interruption. DQN is the exception: its replay buffer starts again.
    """

    journal: Journal
    stop: threading.Event

    def __init__(
        self, run: Run, options: dict[str, Any], progress: Progress | None, interval: float
    ) -> None:
        super().__init__()
        self.run, self.settings, self.report = run, run.settings, progress or (lambda *_: None)
        self.interval = number("checkpoint_seconds", interval)
        self.options, scenario = dict(options), options.get("scenario")
        if scenario is not None and scenario.num_slots:
            span = scenario.span("train")
            self.options |= {
                "scenario": span,
                "slots": min(options.get("slots") or WINDOW, span.num_slots),
            }
        self.recipe = Recipe(self.settings, self.options)
        self.validation = Validation(self.settings.env, options, self.recipe.horizon)

    def finish(self, model: Any) -> Run:
        """Do what is left of the run."""
        self.run.save()
        self.journal = Journal(self.run, model, self.validation, self.interval)
        try:
            with torch_threads(self.settings.threads), _stop_request() as self.stop:
                self._imitate(model)
                if (left := self.settings.steps - model.num_timesteps) > 0:
                    model.learn(left, callback=self, reset_num_timesteps=False)
                self.journal.validate(final=True)
                self.journal.checkpoint(now=True)
                self._report_steps(model)
        finally:
            self.journal.close()
        return self.run

    def _begin_stretch(self, *position: int) -> int:
        stopping = self.stop.is_set()  # read once: a request that comes later waits its turn
        self.journal.checkpoint(now=stopping)
        if stopping:
            raise KeyboardInterrupt
        seed = int(
            np.random.SeedSequence([self.settings.seed, *position]).generate_state(1, np.uint64)[0]
        )
        set_random_seed(seed % 2**32)
        return seed

    def _imitate(self, model: Any) -> None:
        progress, total = self.journal.progress, self.settings.imitate
        while (done := progress["imitated"]) < total:
            self.report("imitating", done, total, "")
            count = min(max(_LESSON_STEPS // self.recipe.horizon, 1), total - done)
            lesson = imitation.lesson(
                self.settings.env, self.options, count, self._begin_stretch(0, done)
            )
            imitation.study(model.policy, *lesson, (done / total, (done + count) / total))
            progress["imitated"] += count
            if progress["imitated"] == total:
                model.policy.optimizer.state.clear()  # its moments are those of another loss
                self.report("imitating", total, total, "")

    def _report_steps(self, model: Any) -> None:
        progress, total = self.journal.progress, self.settings.steps
        agent, ice = progress["agent"][-1]["objective"], progress["references"]["ice"]["objective"]
        self.report(
            "training",
            min(model.num_timesteps, total),
            total,
            f"agent {agent:#.4g}, ICE {ice:#.4g}",
        )

    def _on_rollout_start(self) -> None:
        model: Any = self.model
        env = self.recipe.env
        if model.num_timesteps % (self.recipe.horizon * env.num_envs):
            return
        self.journal.validate()
        self._report_steps(model)
        seed = self._begin_stretch(1, model.num_timesteps)
        model.action_space.seed(seed)
        env.unwrapped._seeds = [seed + row // self.recipe.group for row in range(env.num_envs)]
        model._last_obs = env.reset()

    def _on_step(self) -> bool:
        return True
