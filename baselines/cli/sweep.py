"""`mec-env sweep`."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from baselines.cli import common
from mec_env.files import write_json


def command(
    grid: Annotated[
        Path, Argument(help="A TOML file of environments, policies, algorithms and seeds.")
    ],
    out: Annotated[
        Path | None, Option(help="The sweep's folder. [default: runs/ and the grid's name]")
    ] = None,
    scheduler: Annotated[
        str | None, Option(help="The address of a running Dask scheduler.")
    ] = None,
    workers: Annotated[
        int | None, Option(help="Local processes; 0 for none. [default: one for each core and GB]")
    ] = None,
    reuse: Annotated[
        bool, Option("--reuse", help="Keep results that another version of mec-env made.")
    ] = False,
    plots: common.Plots = None,
    columns: common.Columns = 2,
    tables: common.Tables = None,
    force: common.Force = False,
    as_json: common.Json = False,
) -> None:
    """Run a grid of jobs. Run it again to do what is missing."""
    from baselines.sweep.runner import sweep

    tables, plots = tables or [], plots or []
    common.check_result_files(tables, plots, force)
    folder = out or Path("runs", grid.stem)
    with common.progress_bars() as bars:
        report = sweep(
            grid,
            folder,
            scheduler=scheduler,
            workers=workers,
            reuse=reuse,
            progress=functools.partial(bars, "jobs"),
        )
    if report.results:
        write_json(folder / "sweep.json", report.to_dict())
    plots = [folder / "sweep.png", *plots] if report.results else []
    common.show_results(report, as_json, tables, plots, columns)
    if report.failures:
        raise Exit(1)
