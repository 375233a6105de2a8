"""`mec-env train-generalist`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Option

from baselines.cli import common
from mec_env.checks import integer

_SAVE_EVERY = 500  # steps


def command(
    out: Annotated[Path, Option(help="The weights file.")] = Path("generalist.safetensors"),
    steps: Annotated[int | None, Option(help="Updates. [default: the shipped weights']")] = None,
    seed: common.Seed = 0,
    force: common.Force = False,
) -> None:
    """Train the policy generalist on a wide mix of networks. It takes over an hour."""
    from baselines.agents.generalist.training import STEPS, new_network, train
    from baselines.agents.pretrained import save_weights
    from baselines.rollout import torch_threads

    common.check_output(out, force)
    total = STEPS if steps is None else integer("steps", steps, 1)
    network = new_network(integer("seed", seed, 0, 2**63 - 1))
    with torch_threads(1), common.progress_bars() as report:
        report("learning", 0, total, "the planner goes first")
        for step, loss in enumerate(train(network, total, seed), 1):
            report("learning", step, total, f"loss {loss:.2f}")
            if step % _SAVE_EVERY == 1 or step == total:
                save_weights(network, out)
    print(f"Next: mec-env compare generalist:weights={out} --suite radius")
