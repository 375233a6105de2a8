"""`mec-env compare`."""

from __future__ import annotations

import functools
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from baselines.cli import common
from baselines.registry import ONLINE_REFERENCES, REFERENCES, run_folder
from mec_env import DEFAULT_ID, PLAY_OPTIONS
from mec_env.checks import choice


def command(
    policies: Annotated[
        list[str] | None, Argument(help=common.POLICY_HELP, show_default=False)
    ] = None,
    suite: Annotated[
        str | None,
        Option(help="default, small, heavy, clusters, large, radius, city, dynamic or online."),
    ] = None,
    env: common.Env = None,
    scenario: common.ScenarioFile = None,
    pairs: common.Set = None,
    instances: Annotated[
        int | None, Option(help="How many. [default: 32, or the whole suite]")
    ] = None,
    seed: Annotated[
        int,
        Option(
            help="For the policies, and of the first instance. The others have the seeds that "
            "follow, so 0 and 1 share 31 of 32 instances; for new ones, add --instances to it."
        ),
    ] = 0,
    split: Annotated[str, Option(help="test for results, or validation for tuning.")] = "test",
    deterministic: Annotated[
        bool,
        Option("--likeliest/--drawn", help="Whether trained models draw their actions."),
    ] = True,
    plot: Annotated[Path | None, Option(help="Write a plot: .png, .svg or .pdf.")] = None,
    force: common.Force = False,
    as_json: common.Json = False,
) -> None:
    """Compare policies and trained runs on the same unseen instances.

    ICE always takes part; if no policy is named, so do ice-tuned and the paper's two baselines.
    In the online task, hindsight always takes part too, and by default the online baselines.
    Without --suite, --env or --scenario, the instances are like those of the first run.
    """
    from baselines.evaluation.comparison import compare
    from baselines.evaluation.instances import held_out
    from baselines.evaluation.plots import comparison_figure
    from baselines.evaluation.suites import SUITES
    from baselines.training.run import Run
    from mec_env.rendering import PICTURE_TYPES, save_figure

    if plot is not None:
        choice("picture type", plot.suffix.lower(), PICTURE_TYPES)
        common.check_output(plot, force)
    policies = policies or []
    trained = [Run.load(folder) for folder in map(run_folder, policies) if folder]
    options = common.environment_options(
        pairs, scenario, env or (trained[0].settings.env if trained else None)
    )
    if trained and suite is None and env is None and scenario is None:
        kept = {key: value for key, value in trained[0].options.items() if key not in PLAY_OPTIONS}
        env, options = trained[0].settings.env, kept | options
    if len(trained) == len(policies):
        source = (SUITES.get(suite, DEFAULT_ID), {}) if suite else (env or DEFAULT_ID, options)
        online = held_out(*source, "test", 1, 0)[0].online
        policies = [*(ONLINE_REFERENCES if online else REFERENCES), *policies]
    with common.progress_bars() as report:
        comparison = compare(
            list(dict.fromkeys(policies)),
            suite,
            env_id=env or DEFAULT_ID,
            instances=instances,
            seed=seed,
            split=split,
            deterministic=deterministic,
            progress=functools.partial(report, "comparing"),
            **options,
        )
    if as_json:
        common.print_json(comparison.to_dict())
    else:
        print(comparison)
    if plot is not None:
        save_figure(comparison_figure(comparison), plot)
        print(f"Plot: {plot}", file=sys.stderr)
