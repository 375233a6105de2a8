"""A run folder."""

from __future__ import annotations

import dataclasses
import importlib.metadata
import platform
import zipfile
from pathlib import Path
from typing import Any

import mec_env
from baselines.evaluation.comparison import Entrant
from baselines.policies.models import entrant_for, of_any_size
from baselines.policies.pipeline import Pipeline
from baselines.training.settings import TrainSettings
from mec_env import InputError
from mec_env.files import PathLike, check_format, read_json, write_json

FORMAT = 1
_PACKAGES = ("gymnasium", "numba", "numpy", "sb3-contrib", "stable-baselines3", "torch")


def versions() -> dict[str, str]:
    """The versions that a result depends on."""
    installed = {name: importlib.metadata.version(name) for name in _PACKAGES}
    return {"mec-env": mec_env.__version__, "python": platform.python_version()} | installed


@dataclasses.dataclass(frozen=True)
class Run:
    """The files of a training run; docs/formats.md describes them."""

    folder: Path
    settings: TrainSettings

    @classmethod
    def load(cls, folder: PathLike) -> Run:
        """Open a run folder."""
        path = Path(folder).expanduser()
        if not (path / "run.json").is_file():
            raise InputError(f"{folder} is not a run folder: it has no run.json")
        document = read_json(path / "run.json")
        check_format(document, "run", FORMAT)
        if not isinstance(document.get("settings"), dict):
            raise InputError(f"{path / 'run.json'}: settings is missing")
        return cls(path, TrainSettings.from_stored(document["settings"]))

    def save(self) -> None:
        """Write the settings and versions."""
        settings = dataclasses.asdict(self.settings)
        write_json(
            self.folder / "run.json",
            {"format": FORMAT, "settings": settings, "versions": versions()},
        )

    @property
    def model_path(self) -> Path:
        """The last checkpoint, which SB3's `load` reads."""
        return self.folder / "model.zip"

    @property
    def fork_path(self) -> Path:
        """The last checkpoint that a longer run would have had too."""
        return self.folder / "fork.zip"

    @property
    def options(self) -> dict[str, Any]:
        """The environment's options, with the run's own copy of its scenario."""
        options = dict(self.settings.options)
        if "scenario" in options:
            options["scenario"] = mec_env.Scenario.load(self.folder / "scenario.json")
        return options

    def curves(self) -> dict[str, Any]:
        """The validation results by step, and those of the reference policies."""
        document: dict[str, Any] = read_json(self.folder / "curves.json")
        check_format(document, "curves file", FORMAT)
        return document

    def model(self, env: Any = None, path: Path | None = None) -> Any:
        """The SB3 model. Its file holds pickles, so open only runs that you trust."""
        from baselines.training.algorithms import CLASSES  # loads torch

        path = path or self.model_path
        if not zipfile.is_zipfile(path):
            raise InputError(f"{path} {'is damaged' if path.exists() else 'does not exist yet'}")
        device = self.settings.hyper.get("device", "cpu") if env is not None else "cpu"
        return CLASSES[self.settings.algo].load(path, env, device)

    def entrant(self) -> Entrant:
        """The trained agent in its own view, for `compare`. Our networks serve any size."""
        agent, rules = entrant_for(self.model(), self.settings.env, self.options)
        if self.settings.network != "mlp" and not isinstance(agent, Pipeline):
            agent, rules = of_any_size(agent, rules)
        return Entrant(agent, rules)
