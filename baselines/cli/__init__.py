"""The `mec-env` command."""

from __future__ import annotations

import io
import sys
import warnings
from collections.abc import Sequence

import typer

import mec_env
from baselines.cli import (
    compare,
    compile,
    forecast,
    generalist,
    importing,
    render,
    solve,
    sweep,
    train,
)
from mec_env.checks import InputError, MissingExtraError
from mec_env.text import printable

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _name, _module in {
    "train": train,
    "compare": compare,
    "solve": solve,
    "import": importing,
    "render": render,
    "sweep": sweep,
    "train-generalist": generalist,
    "train-forecast": forecast,
    "compile": compile,
}.items():
    app.command(_name)(_module.command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"mec-env {mec_env.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, help="Show the version."
    ),
) -> None:
    """Cooperative service caching in mobile edge computing: train, compare and solve."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command. What the user can put right gets one line, and no traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that the terminal lacks
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"warning: {message}", file=sys.stderr
            )
            app(arguments, prog_name="mec-env")
    except (InputError, MissingExtraError, OSError, MemoryError) as error:
        print(f"error: {printable(str(error) or 'out of memory')}", file=sys.stderr)
        raise SystemExit(2) from None
