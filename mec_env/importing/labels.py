"""Numbering the names of services and nodes."""

from __future__ import annotations

import unicodedata
from collections import Counter, defaultdict

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mec_env.importing.reading import Reading, column_flag
from mec_env.importing.tables import Cells, Table

Codes = NDArray[np.int32]
Named = tuple[Codes, list[str]]  # each row's code, and each code's name


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")


class Labels:
    """Numbers the names in a column. Those that differ only in case or width are one name."""

    def __init__(
        self, known: list[str] | None = None, aliases: dict[str, int] | None = None
    ) -> None:
        """Only `known` names are taken; or in their place `aliases`, each with its name's code."""
        self._known, self._parts = known, list[Codes]()
        self._exact = dict(aliases or {name: code for code, name in enumerate(known or [])})
        self._aliased = aliases is not None
        self._folded = {_folded(name): code for name, code in self._exact.items()}
        self._spellings: defaultdict[int, Counter[str]] = defaultdict(Counter)

    def add(self, cells: Cells) -> None:
        """Read a chunk."""
        for position, (text, rows) in enumerate(
            zip(cells.texts, np.bincount(cells.codes), strict=True)
        ):
            if text not in self._exact:
                if self._known and _folded(text) not in self._folded:
                    ignore = cells.name if cells.name in cells.table.header.names else text
                    raise cells.error(
                        position,
                        f"no node has that name; the first is {next(iter(self._exact))!r}. "
                        f"Correct it, or give {column_flag('ignore', ignore)}",
                    )
                if "\n" in text or "\r" in text:
                    cells.warn(position, "it spans several lines; is a quotation mark astray?")
                if _folded(text) in ("total", "grand total"):
                    raise cells.error(position, "remove the row of totals, or it counts twice")
                self._exact[text] = self._folded.setdefault(_folded(text), len(self._folded))
            self._spellings[self._exact[text]][text] += rows
        self._parts.append(
            np.array([self._exact[text] for text in cells.texts], np.int32)[cells.codes]
        )

    def named(self, reading: Reading) -> Named:
        """The codes, and each name in its commonest spelling."""
        mixed = [sorted(seen) for seen in self._spellings.values() if len(seen) > 1]
        if mixed and not self._aliased:
            reading.note(
                f"{len(mixed):,} names have several spellings, read as one: {mixed[0][:3]}"
            )
        spellings = (self._spellings[code] for code in range(len(self._folded)))
        return np.concatenate(self._parts), self._known or [
            max(sorted(seen, reverse=True), key=seen.__getitem__) for seen in spellings
        ]


def within_apps(services: Named, apps: Named, table: Table) -> Named:
    """One service for each app and name. A name that several apps use becomes `app/name`."""
    codes, pairs = pd.factorize(services[0].astype(np.int64) * len(apps[1]) + apps[0])
    own, app = np.divmod(pairs, len(apps[1]))
    shared = np.bincount(own) > 1
    if not shared.any():
        return services
    found = (
        f"{table.file.name}: {shared.sum():,} names, such as {services[1][shared.argmax()]!r}, "
        f"are in more than one {table.name_of('app')}"
    )
    if not table.layout.app_names_service:
        name = table.name_of("app")
        table.reading.warn(
            f"{found}, and each is one service; give {column_flag('app', name)} to keep them "
            f"apart, or {column_flag('ignore', name)}"
        )
        return services
    table.reading.note(f"{found}, and are kept apart")
    names = [
        f"{apps[1][a]}/{services[1][s]}" if shared[s] and apps[1][a] else services[1][s]
        for s, a in zip(own, app, strict=True)
    ]
    return codes.astype(np.int32), names


def only_used(named: Named, used: Codes) -> Named:
    """Without the names whose codes are not among those used."""
    codes, names = named
    present = np.bincount(used, minlength=len(names)) > 0
    renumbered = (np.cumsum(present, dtype=np.int32) - 1)[codes]
    return renumbered, [name for name, kept in zip(names, present, strict=True) if kept]
