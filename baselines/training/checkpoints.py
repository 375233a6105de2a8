"""Checkpoints, which let any training go on after it is stopped; and a run's curves."""

from __future__ import annotations

import contextlib
import signal
import threading
import time
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from torch.utils.tensorboard import SummaryWriter

from baselines.agents.pretrained import save_weights
from baselines.training.run import FORMAT, Run
from baselines.training.validation import Validation
from mec_env import InputError
from mec_env.files import replacing, write_json

_REPLAY = "replay_buffer.npz"
_POINTS, _ONLINE_POINTS = 25, 8  # on a validation curve; online episodes are long


@contextlib.contextmanager
def alone_in(folder: Path) -> Iterator[None]:
    """Hold a folder's lock, or refuse if another process trains there."""
    try:
        with filelock.FileLock(folder / ".lock", timeout=0):
            yield
    except filelock.Timeout:
        raise InputError(f"another process is training in {folder}; let it end first") from None


@contextlib.contextmanager
def stop_request() -> Iterator[threading.Event]:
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


class CheckpointFile:
    """One file that holds all progress. It is replaced atomically, so a kill leaves it whole."""

    def __init__(self, path: Path, interval: float) -> None:
        self.path, self.interval, self._saved = path, interval, -float("inf")

    def save(self, write: Callable[[Path], Any], now: bool = False) -> bool:
        """Have `write` make the file, if it is `interval` seconds old. Returns whether it did."""
        if not now and time.monotonic() - self._saved < self.interval:
            return False
        with replacing(self.path) as scratch:
            write(scratch)
        self._saved = time.monotonic()
        return True


class _Events(TensorBoardOutputFormat):
    """SB3's writer, told to drop what an interrupted run logged after its last checkpoint."""

    def __init__(self, folder: str, step: int) -> None:
        self.writer = SummaryWriter(folder, purge_step=step + 1 if step else None)
        self._is_closed = False


class Checkpoints:
    """Keeps the progress inside the model, so that one atomic file is the whole checkpoint."""

    def __init__(self, run: Run, model: Any, validation: Validation, interval: float) -> None:
        self.run, self.model, self.validation = run, model, validation
        if not hasattr(model, "mec_env_progress"):
            model.mec_env_progress = {
                "imitated": 0,
                "references": validation.references(),
                "agent": [],
            }
        self.progress: dict[str, Any] = model.mec_env_progress
        self._file = CheckpointFile(run.model_path, interval)
        self._events = _Events(str(run.folder / "tensorboard" / "agent"), model.num_timesteps)
        model.set_logger(Logger(None, [self._events]))
        for name, means in self.progress["references"].items():
            with SummaryWriter(str(run.folder / "tensorboard" / name), purge_step=0) as writer:
                for step in (0, run.settings.steps):
                    _log(writer, means, step)

    def validate(self, final: bool = False) -> None:
        """Add a point to the curves, if one is due."""
        points, step = self.progress["agent"], self.model.num_timesteps
        count = _ONLINE_POINTS if self.validation.online else _POINTS
        gap = 1 if final else max(self.run.settings.steps // count, 1)
        if not points or step // gap > points[-1]["step"] // gap:
            means = self.validation.measure(self.model)
            points.append({"step": step} | means)
            _log(self._events.writer, means, step)

    def checkpoint(self, now: bool = False, final: bool = False) -> None:
        """Save the model, if the last save is old enough; then the files that follow from it.

        A replay buffer goes into the same archive. It is large, so a finished run leaves it out.
        """

        def write(scratch: Path) -> None:
            self._events.writer.flush()
            self.model.save(scratch)
            if not final and getattr(self.model, "replay_buffer", None) is not None:
                _add_replay_buffer(self.model.replay_buffer, scratch)

        if not self._file.save(write, now or final):
            return
        write_json(self.run.folder / "curves.json", {"format": FORMAT} | self.progress)
        if self.run.settings.network != "mlp":
            save_weights(self.model.policy.network, self.run.folder / "weights.safetensors")

    def keep_fork(self) -> None:
        """Save the model as the start of any extension of the run."""
        with replacing(self.run.fork_path) as scratch:
            self.model.save(scratch)

    def close(self) -> None:
        """Close the event file."""
        self._events.close()


def _arrays_of(buffer: Any) -> dict[str, Any]:
    """A replay buffer's arrays by name. Those of Dict observations are one level down."""
    arrays = {}
    for name, value in vars(buffer).items():
        for key, part in value.items() if isinstance(value, dict) else [("", value)]:
            if isinstance(part, np.ndarray):
                arrays[f"{name}.{key}"] = part
    return arrays


def _add_replay_buffer(buffer: Any, checkpoint: Path) -> None:
    filled = {name: array[: buffer.size() + 1] for name, array in _arrays_of(buffer).items()}
    with (
        zipfile.ZipFile(checkpoint, "a") as archive,
        archive.open(_REPLAY, "w", force_zip64=True) as file,
    ):
        np.savez(file, position=[buffer.pos, buffer.full], **filled)


def restore_replay_buffer(model: Any, checkpoint: Path) -> None:
    """Fill a loaded model's replay buffer, if its checkpoint holds one."""
    with zipfile.ZipFile(checkpoint) as archive:
        if _REPLAY not in archive.namelist():
            return
        buffer = model.replay_buffer
        with archive.open(_REPLAY) as file, np.load(file) as stored:
            buffer.pos, buffer.full = int(stored["position"][0]), bool(stored["position"][1])
            for name, array in _arrays_of(buffer).items():
                array[: buffer.size() + 1] = stored[name]


def _log(writer: SummaryWriter, means: dict[str, float], step: int) -> None:
    for key, value in means.items():
        writer.add_scalar(f"validation/{key}", value, step)
