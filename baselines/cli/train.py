"""`mec-env train`."""

from __future__ import annotations

import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from baselines.cli.common import (
    Env,
    Json,
    ScenarioFile,
    Set,
    environment_options,
    print_json,
    progress_bars,
)
from baselines.registry import HINDSIGHT, read_pairs
from baselines.training.settings import ALGORITHMS, CHECKPOINT_SECONDS, TrainSettings
from mec_env import InputError
from mec_env.text import Table, as_text


def command(
    out: Annotated[
        Path | None, Option(help="The run folder. [default: a new one in runs/]")
    ] = None,
    steps: Annotated[
        int | None, Option(help=f"Environment steps. [default: {TrainSettings.steps}]")
    ] = None,
    env: Env = None,
    scenario: ScenarioFile = None,
    pairs: Set = None,
    algo: Annotated[
        str | None, Option(help=f"One of {', '.join(ALGORITHMS)}; the first by default.")
    ] = None,
    network: Annotated[
        str | None, Option(help="service (the default for maskable-ppo), graph or mlp.")
    ] = None,
    imitate: Annotated[int | None, Option(help="Episodes of the planner to imitate first.")] = None,
    init: Annotated[
        str | None, Option(help="Start from 'pretrained', 'generalist' or a weights.safetensors.")
    ] = None,
    hyper: Annotated[
        list[str] | None, Option(metavar="KEY=VALUE", help="An argument for SB3.")
    ] = None,
    seed: Annotated[
        int | None, Option(help="The same seed gives the same run. [default: 0]")
    ] = None,
    threads: Annotated[int | None, Option(help="Threads for torch. [default: 1]")] = None,
    decay: Annotated[
        float | None,
        Option(help="The last share of the steps, over which the learning rate falls to 0."),
    ] = None,
    resume: Annotated[
        bool,
        Option(
            "--resume",
            help="Continue the run in --out. That unpickles its model.zip, which can run any code: "
            "resume only runs that you trust.",
        ),
    ] = False,
    checkpoint_seconds: Annotated[
        float, Option(help="Time between checkpoints.")
    ] = CHECKPOINT_SECONDS,
    as_json: Json = False,
) -> None:
    """Train an agent. Ctrl-C saves it, and --resume continues."""
    from baselines.evaluation.tables import marked
    from baselines.training import trainer
    from baselines.training.run import Run

    if resume and out is None:
        raise InputError("--resume needs the run folder; add --out")
    folder = out or _new_folder()
    env_id = Run.load(folder).settings.env if resume else env
    chosen: dict[str, Any] = {
        "env": env,
        "options": environment_options(pairs, scenario, env_id) or None,
        "algo": algo,
        "network": network,
        "imitate": imitate,
        "init": init,
        "hyper": read_pairs(hyper or []) or None,
        "seed": seed,
        "threads": threads,
        "steps": steps,
        "decay": decay,
    }
    chosen = {key: value for key, value in chosen.items() if value is not None}
    name = shlex.quote(str(folder))
    try:
        with progress_bars() as report:
            how: dict[str, Any] = {"progress": report, "checkpoint_seconds": checkpoint_seconds}
            if resume:
                _check_unchanged(folder, chosen)
                run = trainer.resume(folder, steps, **how)
            else:
                run = trainer.train(folder, **how, **chosen)
    except KeyboardInterrupt:
        if (folder / "run.json").exists():
            print(f"Stopped. Continue with: mec-env train --resume --out {name}", file=sys.stderr)
        raise typer.Exit(130) from None
    curves = run.curves()
    final = dict(curves["agent"][-1])
    done = final.pop("step")
    means = {"agent": final} | curves["references"]
    if as_json:
        print_json({"format": 1, "run": str(folder), "steps": done, "validation": means})
        return
    rows = [
        [marked(label, label == HINDSIGHT), *(f"{value:#.4g}" for value in row.values())]
        for label, row in means.items()
    ]
    header = ["policy", "objective", "response time (s)", "outsourced (tasks/s)"]
    note = f"Next: mec-env compare {name}    Curves: tensorboard --logdir {name}"
    print(as_text([Table(f"Validation after {done:,} steps", header, rows, note)]))


def _new_folder() -> Path:
    number = 1
    while (folder := Path("runs", f"run-{number}")).exists():
        number += 1
    return folder


def _check_unchanged(folder: Path, chosen: dict[str, Any]) -> None:
    """Let the first command be repeated with --resume, but refuse any change except more steps."""
    from baselines.training.run import Run
    from mec_env import as_scenario

    run, asked = Run.load(folder), dict(chosen)
    stored = vars(run.settings) | {"options": run.options}
    options = asked.pop("options", {})
    normal = TrainSettings.from_dict(vars(run.settings) | asked)
    changed = [key for key in asked if key != "steps" and getattr(normal, key) != stored[key]]
    for key, value in options.items():
        if (as_scenario(value) if key == "scenario" else value) != stored["options"].get(key):
            changed.append(key)
    if changed:
        raise InputError(
            f"{changed[0]} differs from that of the run in {folder}; --resume cannot change it"
        )
