"""What the user has said about the files, and what the user is told on the way."""

from __future__ import annotations

import contextlib
import dataclasses
import shlex
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

Progress = Callable[[str, int, int, str], Any]  # a phase, its done and total, and the file's name
_LONG_BYTES = 2**20


@dataclasses.dataclass
class ReadContext:
    """Choices that settle what a file leaves open; the fields are `import_scenario`'s arguments."""

    columns: dict[str, list[str]]
    encoding: str | None
    decimal: str | None
    time_format: str | None
    time_unit: str | None
    slot: float | None
    start: str | float | None
    end: str | float | None
    one_service: bool
    service_columns: bool
    drop_blank_service: bool
    blank_as_zero: bool
    rate_unit: str | None
    fill_gaps: bool
    progress: Progress | None
    cleanup: contextlib.ExitStack = dataclasses.field(default_factory=contextlib.ExitStack)
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    used_columns: set[tuple[str, str]] = dataclasses.field(default_factory=set)  # role and name

    def note(self, text: str) -> None:
        """Tell the user something, once."""
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        """Tell the user that the scenario may not be what was meant."""
        self.warnings.append(text)

    def report(self, phase: str, file: Path, done: int, total: int) -> None:
        """Pass on, in percent, how many bytes of a large file a phase has behind it."""
        if self.progress is not None and total >= _LONG_BYTES:
            self.progress(phase, 100 * done // total, 100, file.name)

    def scratch_file(self) -> Path:
        """A path that is removed when the import ends."""
        return Path(self.cleanup.enter_context(tempfile.TemporaryDirectory()), "unpacked")


def listed(names: Sequence[str]) -> str:
    """The first dozen of some names, for a message."""
    return ", ".join(repr(name[:60]) for name in names[:12]) + ", ..." * (len(names) > 12)


def column_flag(role: str, name: object) -> str:
    """The flag that gives a column a role, as a shell takes it."""
    return f"--column {shlex.quote(f'{role}={name}')}"
