"""What each column of a table means. Nothing else gives a column its role."""

from __future__ import annotations

import contextlib
import dataclasses
import re
from collections import defaultdict
from collections.abc import Collection, Iterable

from mec_env.checks import InputError
from mec_env.importing.headers import Header
from mec_env.importing.names import (
    NAMES,
    NUMBER,
    TIME_OF_DAY,
    UNIT_WORDS,
    is_measure,
    shows_time,
    simplified,
    words,
)
from mec_env.importing.reading import Reading, column_flag
from mec_env.scenario.fields import NODE_COLUMNS

WITHIN_DAY = ("time", "second", "minute", "hour")
DAYS = ("date", "day")
TIME_ROLES = (*WITHIN_DAY, *DAYS, "week", "month", "year")  # from the finest
DEGREES, METRES = ("latitude", "longitude"), ("x", "y")
FILE_NAME, FILE_COLUMN = "filename", -1  # a file's own name can play a role, as a column does
_WHOLE = re.compile(r"\d{1,9}([.,]0+)?|\d([.,]\d+)?[eE]\+?0?\d")
_STEP = re.compile(r"([a-z]{2,}(?=-)|[a-z]+(?!-))[ _.-]?(\d{1,9})")  # not `t-1`, which is a lag
_STEP_UNITS = UNIT_WORDS | {"m": "min", "h": "h", "d": "day", "t": "slot", "interval": "slot"}
_TOTALS = {"total", "totals", "grandtotal", "sum"}
_OF_PLACES = ("site", "weight", *(column.key for column in NODE_COLUMNS))


@dataclasses.dataclass
class Layout:
    """The meaning of the columns under a header.

    Attributes:
        roles: the column of each role that has one; `chosen` are the roles that the user gave.
        counts: many columns of counts, if the header runs `across` "time", "service" or "node".
        numbered: across time, they have numbers in `unit` ("" if they name none), not dates.
        app_names_service: the same name in two apps is two services.
        holds_rates: its numbers are requests in a unit of time, and not in a step.
        lacks: the roles for want of which this header will not do.
    """

    header: Header
    given: dict[str, list[str]]
    roles: dict[str, int] = dataclasses.field(default_factory=dict)
    chosen: set[str] = dataclasses.field(default_factory=set)
    counts: list[int] = dataclasses.field(default_factory=list)
    across: str | None = None
    numbered: bool = False
    unit: str = ""
    app_names_service: bool = False
    holds_rates: bool = False
    lacks: tuple[str, ...] = ()

    @property
    def axes(self) -> tuple[str, ...]:
        """The roles of the coordinates, if there are any."""
        return next((pair for pair in (DEGREES, METRES) if pair[0] in self.roles), ())

    @property
    def is_log(self) -> bool:
        """Whether each row is one request."""
        return self.across is None and not self.has(["count", "rate"])

    @property
    def shape(self) -> str:
        """The roles, in words. The files of one trace agree in them."""
        roles = [role for role, index in self.roles.items() if index != FILE_COLUMN]
        return ", ".join(sorted(roles) + [f"a column for each {self.across}"] * bool(self.across))

    @property
    def ignored(self) -> set[str]:
        """The simplified names that the user wants to play no role."""
        return set(map(simplified, self.given.get("ignore", [])))

    @property
    def free(self) -> list[int]:
        """The columns that have a name, and neither a meaning nor the user's word to be ignored."""
        used, header, ignored = {*self.roles.values(), *self.counts}, self.header, self.ignored
        named = (index for index, name in enumerate(header.names) if name and index not in used)
        return [i for i in named if ignored.isdisjoint([header.keys[i], header.spelt(i)])]

    def has(self, roles: Iterable[str]) -> bool:
        """Whether any of some roles has a column."""
        return not self.roles.keys().isdisjoint(roles)

    def key(self, role: str) -> str | None:
        """The simplified name of a role's column."""
        return [*self.header.keys, FILE_NAME][self.roles[role]] if role in self.roles else None


def place_layout(header: Header, reading: Reading, others: list[str]) -> Layout:
    """Coordinates, and any of some other roles."""
    # A name that is for another file means nothing here.
    own = (*DEGREES, *METRES, *others, "ignore")
    layout = Layout(header, {role: names for role, names in reading.columns.items() if role in own})
    _find_coordinates(layout)
    if layout.axes:
        _find(layout, others)
    else:
        layout.lacks = DEGREES
    return layout


def node_columns(sites: Layout) -> list[int]:
    """The sites' unused columns whose names a trace may have for its node."""
    usual = " ".join(NAMES["node"]).split()
    return [index for index in sites.free if sites.header.keys[index] in usual]


def trace_layout(header: Header, reading: Reading, nodes: Collection[str], several: bool) -> Layout:
    """A time and a service: each in a column, or spread across the header.

    Among `several` files, one with no service is a service itself.
    """
    given = {role: names for role, names in reading.columns.items() if role not in _OF_PLACES}
    layout = Layout(header, given)
    roles = layout.roles
    _find(layout, [] if reading.service_columns else ["service"])
    if not roles and not header.likeliest:  # a title too may have a word of time in it
        return dataclasses.replace(layout, lacks=("service",))
    _find(layout, TIME_ROLES)
    if "date" in roles:
        roles.pop("day", None)
    if layout.key("minute") == "min" and "max" in header.keys and "minute" not in layout.chosen:
        del roles["minute"]
    if not reading.service_columns:
        _times_across(layout)
    timed = layout.across == "time" or layout.has(WITHIN_DAY + DAYS)
    if timed or header.likeliest:
        _find(layout, ["node"])
        for role in ("rate", "count") if "rate" in given else ("count", "rate"):
            _find(layout, [role] * (layout.is_log and not reading.service_columns))
    if "node" not in roles:
        with contextlib.suppress(InputError):  # ambiguous ones are left for a warning
            _find_coordinates(layout)
    if reading.one_service:
        roles.pop("service", None)
    elif "service" in roles:
        _find_app(layout)
    elif timed and layout.across is None:
        _names_across(layout, reading.service_columns, nodes)
    served = "service" in roles or reading.one_service or layout.across in ("service", "node")
    if several and not served:
        roles["service"], served = FILE_COLUMN, True
    layout.holds_rates = "rate" in roles or reading.rate_unit is not None
    layout.lacks = ("service",) * (not served) + ("time",) * (not timed)
    return layout


def _find(layout: Layout, roles: Iterable[str]) -> None:
    """Give each role its column, if any: by position, by the user's name, or by a usual name."""
    header = layout.header
    for role in roles:
        if role in header.positions:
            layout.roles[role] = header.positions[role]
            layout.chosen.add(role)
            continue
        named = [name for name in layout.given.get(role, []) if header.may_be(name, role)]
        given = [{simplified(name)} for name in named]
        if {FILE_NAME} in given and FILE_NAME not in header.keys:
            layout.roles[role] = FILE_COLUMN
            layout.chosen.add(role)
            continue
        others = (names for other, names in layout.given.items() if other != role)
        taken = {simplified(name) for names in others for name in names}
        taken |= {header.keys[index] for index in header.positions.values()}
        for rank in given + [set(usual.split()) - taken for usual in NAMES[role]]:
            if rank.isdisjoint(header.keys):
                continue
            first, *more = (index for index, key in enumerate(header.keys) if key in rank)
            if more:
                names = header.names[first], header.names[more[0]]
                fix = f"use --column {role}=NAME, such as {column_flag(role, names[0])}"
                raise InputError(
                    f"both {names[0]!r} and {names[1]!r} could be the {role}; "
                    + ("rename one" if header.keys[first] == header.keys[more[0]] else fix)
                )
            layout.roles[role] = first
            layout.chosen |= {role} if rank in given else set()
            break


def _find_coordinates(layout: Layout) -> None:
    """Degrees, or else metres. Half a pair is none."""
    for pair in (DEGREES, METRES):
        _find(found := Layout(layout.header, layout.given), pair)
        if len(found.roles) == 2:
            layout.roles |= found.roles
            return


def _find_app(layout: Layout) -> None:
    """A function belongs to its app. A service or an item may be one that several apps use."""
    _find(layout, ["app"])
    if layout.roles.get("app") == layout.roles["service"]:
        del layout.roles["app"]
    shared = str(layout.key("service")).startswith(("service", "content", "item", "object"))
    layout.app_names_service = not shared or "app" in layout.chosen


def _times_across(layout: Layout) -> None:
    """Find columns such as `1`, `minute_1`, `00:05` or `2024-05-06`."""
    header, families = layout.header, defaultdict[str, list[int]](list)
    for index in layout.free:
        name = header.names[index]
        if _WHOLE.fullmatch(name):
            families[""].append(index)
        elif (step := _STEP.fullmatch(name.casefold())) and step[1] in _STEP_UNITS:
            families[step[1]].append(index)
        elif shows_time(name) and not header.holds(index, shows_time):
            families[":" if TIME_OF_DAY.fullmatch(name) else "date"].append(index)
    prefix = max(families, key=lambda prefix: len(families[prefix]), default="")
    unit = _STEP_UNITS.get(prefix, "")
    # Beside a row's own time, `t1` or `day_1` is some other value, and with no column for the
    # service, numbers are the names of services.
    clear = prefix == ":" or (len(prefix) > 2 and unit in ("s", "min", "h"))
    clear |= prefix == "" and "service" in layout.roles
    if len(families[prefix]) < 2 or (layout.has(WITHIN_DAY) and not clear) or header.is_data:
        return
    counted = not set(NAMES["count"][0].split()).isdisjoint(header.keys)
    if prefix and counted and layout.has(WITHIN_DAY + DAYS) and not clear:
        return
    layout.across, layout.counts, layout.unit = "time", families[prefix], unit
    layout.numbered = prefix not in (":", "date")
    for role in layout.roles.keys() & TIME_ROLES:  # `created_at` is not when a row's counts begin
        vague = role == "time" and layout.key(role) not in NAMES[role][0].split()
        if prefix == "date" or (vague and role not in layout.chosen):
            del layout.roles[role]


def column_number(name: str) -> int:
    """The number in a name such as `5`, `5.0` or `minute_5`."""
    step = _STEP.fullmatch(name.casefold())
    return int(step[2] if step else float(name.replace(",", ".")))


def _is_total(name: str) -> bool:
    return simplified(name) == "all" or not _TOTALS.isdisjoint(words(name))


def _holds_counts(header: Header, column: int) -> bool:
    """Whether a column has whole numbers, but for a few cells that the reader will name."""
    marked = header.share(column, lambda cell: _WHOLE.fullmatch(cell) or not NUMBER.fullmatch(cell))
    return marked == 1 and header.share(column, _WHOLE.fullmatch) > 0.5


def _names_across(layout: Layout, asked: bool, nodes: Collection[str]) -> None:
    """Take all other columns for services, or nodes: if asked, or if all hold plain counts."""
    header = layout.header
    known = set(map(simplified, nodes))
    columns = [i for i in layout.free if header.keys[i] in known or not _is_total(header.names[i])]
    if not asked:
        columns = [index for index in columns if header.hint(index) not in TIME_ROLES]
        plain = (_holds_counts(header, i) and not is_measure(header.names[i]) for i in columns)
        if len(columns) < 2 or not layout.is_log or not all(plain):
            return
    met = sum(header.keys[index] in known for index in columns)
    at_nodes = "node" not in layout.roles and 2 * met >= len(columns)  # the others are refused
    if columns:
        layout.across, layout.counts = "node" if at_nodes and not asked else "service", columns
