"""Running the generalist's training, with checkpoints from which it can go on."""

from __future__ import annotations

import pickle
import shutil
from pathlib import Path
from typing import Any

import torch

from baselines.agents.generalist.training import STEPS, Training, new_network
from baselines.agents.graph import GraphNetwork
from baselines.agents.pretrained import load_weights, save_weights
from baselines.rollout import torch_threads
from baselines.training.checkpoints import CheckpointFile, alone_in, stop_request
from baselines.training.settings import CHECKPOINT_SECONDS
from baselines.training.trainer import Progress
from mec_env import InputError
from mec_env.checks import integer
from mec_env.files import check_format

FORMAT = 1


def checkpoint_of(out: Path) -> Path:
    """The checkpoint of the training that writes the weights `out`. It is removed at the end."""
    return out.with_name(f"{out.name}.unfinished") / "checkpoint.pt"


def train_generalist(
    out: Path, progress: Progress, steps: int = STEPS, seed: int = 0, init: str | None = None
) -> None:
    """Train the generalist.

    Args:
        out: The weights file. It is replaced at each checkpoint.
        progress: Called with the phase, its steps done and total, and a remark.
        steps: The updates.
        seed: On one machine, the same settings give the same weights.
        init: Weights to start from: "generalist", or a file with a graph network's.

    Raises:
        InputError: If a setting is not valid, or another process trains into `out`.
    """
    settings: dict[str, Any] = {
        "steps": integer("steps", steps, 1),
        "seed": integer("seed", seed, 0, 2**63 - 1),
        "init": init,
    }
    start = None if init is None else load_weights(None if init == "generalist" else init, "graph")
    training = Training(new_network(seed, start), steps, seed, warm=init is not None)
    _finish(training, settings, out, progress)


def resume_generalist(out: Path, progress: Progress, **repeated: Any) -> None:
    """Go on with `train_generalist`, and end with the weights that an unbroken run would have.

    Args:
        out: The weights file.
        progress: As for `train_generalist`.
        **repeated: Any of the first call's settings.

    Raises:
        InputError: If there is no whole checkpoint, or a setting differs from the first call's.
    """
    if not (path := checkpoint_of(out)).exists():
        raise InputError(f"{out} has no unfinished training to resume: there is no {path}")
    try:
        stored = torch.load(path, weights_only=True)
    except (RuntimeError, EOFError, OSError, pickle.UnpicklingError):
        raise InputError(f"{path} is damaged; start again with --force") from None
    check_format(stored, "checkpoint", FORMAT)
    settings = stored["settings"]
    for key in (key for key in repeated if repeated[key] != settings[key]):
        raise InputError(f"{key} was {settings[key]} for {out}; --resume cannot change it")
    network, warm = GraphNetwork(**stored["shape"]), settings["init"] is not None
    training = Training(network, settings["steps"], settings["seed"], warm)
    training.load_state_dict(stored["state"])
    _finish(training, settings, out, progress)


def _finish(training: Training, settings: dict[str, Any], out: Path, progress: Progress) -> None:
    file = CheckpointFile(checkpoint_of(out), CHECKPOINT_SECONDS)
    about = {"format": FORMAT, "settings": settings, "shape": training.network.shape}

    def write(scratch: Path) -> None:
        torch.save(about | {"state": training.state_dict()}, scratch)

    file.path.parent.mkdir(parents=True, exist_ok=True)
    with alone_in(file.path.parent), torch_threads(1), stop_request() as stop:
        progress("learning", training.step, training.steps, "the planner goes first")
        while training.step < training.steps:
            stopping = stop.is_set()  # read once: a request that comes later waits its turn
            if file.save(write, now=stopping) and training.step:
                save_weights(training.result, out)
            if stopping:
                raise KeyboardInterrupt
            for loss in training.round():
                progress("learning", training.step, training.steps, f"loss {loss:.2f}")
        save_weights(training.result, out)
    shutil.rmtree(file.path.parent)
