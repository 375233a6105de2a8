"""Options and output that several commands share."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from baselines.policies.catalogue import POLICIES, label_of, read_pairs
from mec_env import ENV_IDS, OPTIONS, InputError, checked_id
from mec_env.checks import known_keys, unknown

if TYPE_CHECKING:
    from baselines.evaluation.comparison import Entrant
    from baselines.training.run import Run

POLICY_HELP = (
    f"A run folder, or NAME or NAME:key=value,... with NAME one of: {', '.join(POLICIES)}."
)
Env = Annotated[
    str | None,
    typer.Option(help=f"One of {', '.join(ENV_IDS)}, or MODULE:ID. [default: {ENV_IDS[0]}]"),
]
ScenarioFile = Annotated[
    Path | None, typer.Option("--scenario", help="A scenario file, in place of random instances.")
]
Set = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="An option of the environment. Repeat for more."
    ),
]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON in place of text.")]
Force = Annotated[bool, typer.Option("--force", help="Replace the output if it exists.")]


def environment_options(
    pairs: list[str] | None, scenario: Path | None, env_id: str | None = None
) -> dict[str, Any]:
    """The options of --set and --scenario. A user's id may have some of its own."""
    options = read_pairs(pairs or [])
    if checked_id(env_id or ENV_IDS[0]) in ENV_IDS:
        known_keys("option", options, OPTIONS)
    return options | ({} if scenario is None else {"scenario": scenario})


def run_at(policy: str) -> Run | None:
    """The run that a policy argument names, or None for a policy's name."""
    from baselines.training.run import Run

    if policy.partition(":")[0] in POLICIES:
        return None
    if not Path(policy).expanduser().exists():
        raise unknown("policy or run folder", policy.partition(":")[0], POLICIES)
    return Run.load(policy)


def entrant_of(policy: str) -> tuple[str, Entrant]:
    """The label of a policy argument, and what `solve` needs for it."""
    from baselines.evaluation.comparison import Entrant

    run = run_at(policy)
    return (label_of(policy), Entrant(policy)) if run is None else (policy, run.entrant())


def check_output(path: Path, force: bool) -> None:
    """Refuse to overwrite unasked, before any work is done."""
    if path.exists() and not force:
        raise InputError(f"{path} already exists; choose another name, or add --force")


def print_json(document: Any) -> None:
    """Print one JSON document."""
    print(json.dumps(document, allow_nan=False))


@contextlib.contextmanager
def progress_bars() -> Iterator[Callable[..., None]]:
    """Give a function of a phase, its done and total, and a remark. Bars go to standard error."""
    remarks = TextColumn("{task.fields[remark]}", markup=False)
    columns = (
        "{task.description}",
        BarColumn(20),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        remarks,
    )
    bars, tasks = Progress(*columns, console=Console(stderr=True), redirect_stdout=False), {}

    def report(phase: str, done: int, total: int, remark: str = "") -> None:
        if phase not in tasks:
            bars.start()
            tasks[phase] = bars.add_task(phase, total=total, remark=remark)
        bars.update(tasks[phase], completed=done, remark=remark)

    try:
        yield report
    finally:
        if tasks:
            bars.stop()
