"""Reading a trace's files, of any shape, as counts of requests by slot, service and node."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from pathlib import Path

import numpy as np
import pandas as pd

from mec_env.checks import Floats, InputError
from mec_env.files import PathLike
from mec_env.importing import columns, slots, validation
from mec_env.importing.places import NearestNode, Network, points_of
from mec_env.importing.reading import ReadContext, column_flag, listed
from mec_env.importing.slots import Requests
from mec_env.importing.sources import files_in
from mec_env.importing.tables import (
    Cells,
    Chunk,
    Codes,
    LabelEncoder,
    Named,
    Origins,
    TableFile,
    numbers_of,
    only_used,
    within_apps,
)
from mec_env.importing.timeline import TimeColumns, with_header_times


def read_trace(
    paths: list[PathLike], network: Network | None, users: bool, context: ReadContext
) -> Requests:
    """The requests in files and folders. `users` says that another file tells where they arrive."""
    known = [] if network is None else network.names
    files, several = files_in(paths, context)
    schema_of = functools.partial(columns.trace_schema, nodes=known, several=several)
    tables = (TableFile(file, context, schema_of) for file in files)
    table = next(tables)
    if context.rate_unit and table.schema.is_log:
        raise InputError(f"{table.file}: --rate-unit needs rates; give --column rate=NAME")
    rows = _Rows(table, network, nearest := _nearest_for(table, network, users))
    for part in itertools.chain([table], tables):
        rows.read(part)
    schema, across = table.schema, table.schema.across
    origins, (header, counts) = rows.origins(), rows.counts()
    times, offsets, step = rows.times.combined(origins), np.zeros(1), 0.0
    if across == "time":
        times, offsets, order = with_header_times(table, header, times, origins)
        counts, step = counts[:, order], offsets[1] - offsets[0]
    services = rows.named("service", header) or (np.zeros_like(origins.row), ["all"])
    if apps := rows.named("app", header):
        services = within_apps(services, apps, table)
    nodes, amounts = rows.named("node", header), rows.amounts
    del rows  # with its second copy of every column
    kept = slots.within_span(table, times, offsets, origins)
    some = np.any(kept, axis=1)
    interval = step or slots.interval_of(table, times.seconds[some], times.step)
    series = np.zeros(len(some), np.int64)
    for role, named in (("service", services), ("node", nodes)):
        if named and role != across:
            series = series * (named[0].max() + 1) + named[0]
    keys = pd.DataFrame({"time": times.seconds, "series": series, "file": origins.file}, copy=False)
    if not schema.is_log:
        validation.check_counts(table, keys[some], interval)
    elif amounts:
        validation.check_log(table, keys[some], interval, amounts)
    validation.check_unused(table, known)
    del keys, series

    whole = across is None and some.all()  # then a long log needs no copies
    row, column = (slice(None), 0) if whole else np.nonzero(kept & (counts > 0))
    if across != "service":
        services = services if some.all() else only_used(services, services[0][some])
    if nodes is not None and network is None and not some.all():
        nodes = only_used(nodes, nodes[0][some])
    requests = Requests(
        time=times.seconds[row] + offsets[column] if step else times.seconds[row],
        service=services[0][column if across == "service" else row],
        node=None if nodes is None else nodes[0][column if across == "node" else row],
        count=counts[row, column],
        services=services[1],
        nodes=[] if nodes is None else nodes[1],
    )
    if len(files) > 1:
        validation.check_files(table, requests, origins.file[row], origins.paths)
    steps = slots.steps_of(table, times, offsets, kept, interval)
    requests = slots.in_slots(table, requests, steps)
    if nearest is None or requests.node is None:
        return requests
    nearest.tell("requests", table)
    index, node, sharers = nearest.shared(requests.node)
    return dataclasses.replace(requests.take(index, 1 / sharers), node=node)


class _Rows:
    """What each row of a trace holds, gathered a chunk at a time from each of its files."""

    def __init__(
        self, first: TableFile, network: Network | None, nearest: NearestNode | None
    ) -> None:
        self.table, self.nearest, self.times = first, nearest, TimeColumns(first)
        self._labels = {"service": LabelEncoder(), "app": LabelEncoder(), "node": LabelEncoder()}
        if network is not None:
            aliases = network.aliases.get(first.schema.key("node"))
            self._labels["node"] = LabelEncoder(network.names, aliases)
        self._counts: list[pd.DataFrame] = []
        self._paths, self._files, self._numbers = list[Path](), list[Codes](), list[Codes]()
        self._spots, self._dropped = list[Codes](), 0
        self.amounts: dict[str, str] = {}  # the unused columns of a log that hold numbers

    def read(self, table: TableFile) -> None:
        """Add the rows of a file, which must have the same roles as the first."""
        schema, first = table.schema, self.table
        if schema.shape != first.schema.shape:
            raise InputError(
                f"{table.file} has {schema.shape}, but {first.file.name} has "
                f"{first.schema.shape}; the files of a trace need the same columns"
            )
        names = [table.header.names[index] for index in schema.counts] or [""]
        keys = pd.MultiIndex.from_arrays([names, pd.Series(names).groupby(names).cumcount()])
        for chunk in map(self._with_service, table.chunks()):
            if len(chunk.rows):
                self._add(chunk)
                self._counts.append(pd.DataFrame(_counts_in(chunk), columns=keys))
        self._paths.append(table.file)

    def _with_service(self, chunk: Chunk) -> Chunk:
        if "service" not in chunk.table.schema.roles or not chunk.table.context.drop_blank_service:
            return chunk
        cells = chunk.cells("service", if_blank=None)
        named = np.array(list(map(bool, cells.texts)))[cells.codes]
        self._dropped += int(np.sum(~named))
        return Chunk(chunk.table, chunk.texts[named], chunk.rows[named])

    def _add(self, chunk: Chunk) -> None:
        schema = chunk.table.schema
        if "service" in schema.roles:
            fix = "fill it in, or give --drop-blank-service to drop such rows"
            self._labels["service"].add(cells := chunk.cells("service", if_blank=fix))
            if schema.across and cells.name in cells.texts:
                cells.warn(cells.texts.index(cells.name), "is that a header, with other columns?")
        if "app" in schema.roles:
            self._labels["app"].add(chunk.cells("app", if_blank=None))
        if "node" in schema.roles:
            self._labels["node"].add(chunk.cells("node"))
        if self.nearest is not None:
            self._spots.append(self.nearest.spots(points_of(chunk), chunk.rows))
        if schema.is_log:
            self.amounts |= chunk.unused_amounts()
        self.times.add(chunk)
        self._numbers.append(chunk.rows)
        self._files.append(np.full_like(chunk.rows, len(self._paths)))

    def origins(self) -> Origins:
        """The file and the number of each row."""
        if not self._numbers:
            raise InputError(f"{self.table.file}: the service is blank in every row")
        if self.table.context.drop_blank_service:
            rows = f"{self._dropped:,} row{'s' * (self._dropped != 1)} with a blank service"
            self.table.note(f"dropped {rows}")
        return Origins(self._paths, np.concatenate(self._files), np.concatenate(self._numbers))

    def counts(self) -> tuple[Cells, Floats]:
        """The names above the counts, and (rows, columns) counts: 0 where a file lacks a column."""
        counts = pd.concat(self._counts, ignore_index=True, sort=False).fillna(0.0)
        names = counts.columns.get_level_values(0).to_numpy(object)
        rows = np.full(len(names), self.table.header.row)
        return Cells(self.table, "a column's name", names, rows, None), counts.to_numpy()

    def named(self, role: str, header: Cells) -> Named | None:
        """The services, apps or nodes, if there are any: by row, or by column if they run across.

        With coordinates, the codes of nodes are the spots where they stand.
        """
        if role == "node" and self.nearest is not None:
            return np.concatenate(self._spots), []
        if self.table.schema.across == role:
            self._labels[role].add(header)
            self.table.note(f"each of these columns counts a {role}: {listed(header.texts)}")
        elif role not in self.table.schema.roles:
            return None
        return self._labels[role].named(self.table.context)


def _counts_in(chunk: Chunk) -> Floats:
    """(rows, columns): the counts or rates of a chunk. A row of a log counts 1."""
    table, schema = chunk.table, chunk.table.schema
    if schema.is_log:
        return np.ones(len(chunk.rows))
    indices = schema.counts or [schema.roles["rate" if "rate" in schema.roles else "count"]]
    if table.context.blank_as_zero:
        for index in indices:
            chunk.texts[:, index] = [text.strip() or "0" for text in chunk.texts[:, index]]
    try:
        cells = Cells(table, "", chunk.texts[:, indices], chunk.rows.repeat(len(indices)))
        return numbers_of(cells).reshape(-1, len(indices))
    except InputError:  # once more by column, to name it
        for index in indices:
            name = table.header.names[index]
            name = f"the count under {name!r}" if schema.across else name
            fix = "write 0 for no requests, or give --blank-as-zero"
            numbers_of(Cells(table, name, chunk.texts[:, index], chunk.rows, fix))
        raise


def _nearest_for(table: TableFile, network: Network | None, users: bool) -> NearestNode | None:
    """What places a trace's coordinates, if it has some and they can be used."""
    axes = table.schema.axes
    if not axes or table.schema.across == "node":
        return None
    one, two = map(table.name_of, axes)
    if network is None or network.points is None:
        fix = "give --sites to send each request to the nearest"
    elif users:
        fix = "drop --users to send each request to the nearest node"
    elif (axes[0] == "latitude") == (network.points.shape[1] == 3):
        return NearestNode(network)
    elif axes[0] == "x":
        flags = f"{column_flag('longitude', one)} {column_flag('latitude', two)}"
        fix = f"the nodes are in degrees; if these are too, give {flags}"
    else:
        fix = "they are degrees, and the nodes are in metres"
    table.warn(f"{one!r} and {two!r} are not used; {fix}")
    return None
