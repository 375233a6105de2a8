"""What all kinds of results share: printing them, and saving them as data, tables and plots."""

from __future__ import annotations

import abc
from pathlib import Path
from typing import TYPE_CHECKING, Any

from baselines.evaluation.table_files import TABLE_TYPES, as_csv, as_latex, as_markdown
from mec_env.checks import choice
from mec_env.files import PathLike, write_json, write_text
from mec_env.text import Table, as_html, as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Output(abc.ABC):
    """Results that print as tables, in a terminal or a notebook, and can be saved."""

    @abc.abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The results as JSON values, with a `format`."""

    @abc.abstractmethod
    def records(self) -> list[dict[str, Any]]:
        """The rows of the CSV file."""

    @abc.abstractmethod
    def figure(self, columns: int = 1) -> Figure:
        """The plot, as wide as one or both columns of a paper."""

    @abc.abstractmethod
    def _tables(self) -> list[Table]:
        """The tables for a reader, with rounded numbers."""

    def save(self, path: PathLike) -> None:
        """Write `to_dict` as JSON, atomically.

        Args:
            path: The file. One that exists is replaced.
        """
        write_json(path, self.to_dict(), indent=None)

    def save_table(self, path: PathLike) -> None:
        """Write the tables with their notes, atomically.

        Args:
            path: The file. One that exists is replaced. Its suffix sets the type: .csv has
                `records` at full precision; .md (Markdown) and .tex (LaTeX with booktabs) have the
                tables as they are printed.

        Raises:
            InputError: If the suffix is another, or the path is a folder.
        """
        suffix = choice("table type", Path(path).suffix.lower(), TABLE_TYPES)
        if suffix == ".csv":
            write_text(path, as_csv(self.records()))
        else:
            write_text(path, (as_latex if suffix == ".tex" else as_markdown)(self._tables()))

    def save_plot(self, path: PathLike, columns: int = 1) -> None:
        """Write `figure`, atomically.

        Args:
            path: The file. One that exists is replaced. Its suffix is .pdf, .svg or .png.
            columns: How many columns of a two-column paper it spans, 1 or 2.

        Raises:
            InputError: If the suffix or `columns` is another, or the path is a folder.
        """
        from mec_env.rendering import save_figure  # loads matplotlib

        save_figure(self.figure(columns), path)

    def __str__(self) -> str:
        return as_text(self._tables())

    def _repr_html_(self) -> str:
        return as_html(self._tables())
