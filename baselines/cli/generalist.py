"""`mec-env train-generalist`."""

from __future__ import annotations

import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from baselines.cli import common
from mec_env import InputError


def command(
    out: Annotated[Path, Option(help="The weights file.")] = Path("generalist.safetensors"),
    steps: Annotated[int | None, Option(help="Updates. [default: 36000]")] = None,
    seed: Annotated[int | None, Option(help="Of the weights and problems. [default: 0]")] = None,
    init: Annotated[
        str | None, Option(help="Refine these weights: generalist, or a weights file.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Continue the training of --out.")] = False,
    force: common.Force = False,
) -> None:
    """Train the policy generalist on a wide mix of networks. It takes over an hour.

    Ctrl-C saves it at the end of the round, and --resume continues, also after a kill.
    """
    from baselines.training.generalist import checkpoint_of, resume_generalist, train_generalist

    given: dict[str, Any] = {"steps": steps, "seed": seed, "init": init}
    given = {key: value for key, value in given.items() if value is not None}
    name = shlex.quote(str(out))
    if not resume:
        if checkpoint_of(out).exists() and not force:
            raise InputError(f"the training of {out} is unfinished; add --resume, or --force")
        common.check_output(out, force)
    try:
        with common.progress_bars() as report:
            (resume_generalist if resume else train_generalist)(out, report, **given)
    except KeyboardInterrupt:
        again = f"mec-env train-generalist --resume --out {name}"
        print(f"Stopped. Continue with: {again}", file=sys.stderr)
        raise Exit(130) from None
    print(f"Next: mec-env compare generalist:weights={name} --suite radius")
