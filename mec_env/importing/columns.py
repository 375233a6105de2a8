"""Giving the columns of a table their roles, and saying what a header lacks."""

from __future__ import annotations

import contextlib
import dataclasses
import re
from collections import defaultdict
from collections.abc import Collection, Iterable

from mec_env.checks import InputError
from mec_env.importing import names
from mec_env.importing.headers import Header
from mec_env.importing.names import NAMES, NUMBER, has_word, shows_time, simplified
from mec_env.importing.reading import ReadContext, column_flag, listed
from mec_env.scenario.fields import NODE_COLUMNS

WITHIN_DAY = ("time", "second", "minute", "hour")
DAYS = ("date", "day")
TIME_ROLES = (*WITHIN_DAY, *DAYS, "week", "month", "year")  # from the finest
DEGREES, METRES = ("latitude", "longitude"), ("x", "y")
FILE_NAME, FILE_COLUMN = "filename", -1  # a file's own name can play a role, as a column does
_WHOLE = re.compile(r"\d{1,9}([.,]0+)?|\d([.,]\d+)?[eE]\+?0?\d")
_STEP = re.compile(r"([a-z]{2,}(?=-)|[a-z]+(?!-))[ _.-]?(\d{1,9})")  # not `t-1`, which is a lag
_STEP_UNITS = names.UNIT_WORDS | {"m": "min", "h": "h", "d": "day", "t": "slot", "interval": "slot"}
_TOTALS = {"total", "totals", "grandtotal", "sum"}
_OF_PLACES = ("site", "weight", *(column.key for column in NODE_COLUMNS))


@dataclasses.dataclass
class Schema:
    """The meaning of the columns under a header.

    Attributes:
        roles: the column of each role that has one; `chosen` are the roles that the user gave.
        counts: many columns of counts, if the header runs `across` "time", "service" or "node".
        numbered: across time, they have numbers in `unit` ("" if they name none), not dates.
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
        each = (self.unit or "number") if self.numbered else self.across
        return ", ".join(sorted(roles) + [f"a column for each {each}"] * bool(each))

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

    def key(self, role: str) -> str:
        """The simplified name of a role's column."""
        return [*self.header.keys, FILE_NAME][self.roles[role]] if role in self.roles else ""


def place_schema(header: Header, context: ReadContext, others: list[str]) -> Schema:
    """Coordinates, and any of some other roles."""
    # A name that is for another file means nothing here.
    own = (*DEGREES, *METRES, *others, "ignore")
    schema = Schema(header, {role: named for role, named in context.columns.items() if role in own})
    _find_coordinates(schema)
    if schema.axes:
        _find(schema, others)
    else:
        schema.lacks = DEGREES
    return schema


def trace_schema(
    header: Header, context: ReadContext, nodes: Collection[str], several: bool
) -> Schema:
    """A time and a service: each in a column, or spread across the header.

    Among `several` files, one with no service is a service itself.
    """
    given = {role: named for role, named in context.columns.items() if role not in _OF_PLACES}
    schema = Schema(header, given)
    roles = schema.roles
    _find(schema, [] if context.service_columns else ["service"])
    if not roles and not header.likeliest:  # a title too may have a word of time in it
        return dataclasses.replace(schema, lacks=("service",))
    _find(schema, TIME_ROLES)
    if "date" in roles:
        roles.pop("day", None)
    if schema.key("minute") == "min" and "max" in header.keys and "minute" not in schema.chosen:
        del roles["minute"]
    if not context.service_columns and ("time" in roles or "time" not in given):
        _times_across(schema)
    timed = schema.across == "time" or schema.has(WITHIN_DAY + DAYS)
    if timed or header.likeliest:
        _find(schema, ["node"])
        for role in ("rate", "count") if "rate" in given else ("count", "rate"):
            _find(schema, [role] * (schema.is_log and not context.service_columns))
    if "node" not in roles:
        with contextlib.suppress(InputError):  # ambiguous ones stay unused
            _find_coordinates(schema)
    if context.one_service:
        roles.pop("service", None)
    elif "service" in roles:
        _find(schema, ["app"])
        if roles.get("app") == roles["service"]:
            del roles["app"]
    elif timed and schema.across is None:
        _names_across(schema, context.service_columns, nodes)
    if several and not context.one_service and schema.across != "service":
        roles.setdefault("service", FILE_COLUMN)
    served = "service" in roles or context.one_service or schema.across in ("service", "node")
    schema.holds_rates = "rate" in roles or context.rate_unit is not None
    schema.lacks = ("service",) * (not served) + ("time",) * (not timed)
    return schema


def _find(schema: Schema, roles: Iterable[str]) -> None:
    """Give each role its column, if any: by position, by the user's name, or by a usual name."""
    header = schema.header
    for role in roles:
        named = [name for name in schema.given.get(role, []) if header.may_be(name, role)]
        given = [{simplified(name)} for name in named]
        if role in header.positions or ({FILE_NAME} in given and FILE_NAME not in header.keys):
            schema.roles[role] = header.positions.get(role, FILE_COLUMN)
            schema.chosen.add(role)
            continue
        others = (named for other, named in schema.given.items() if other != role)
        taken = {simplified(name) for named in others for name in named}
        taken |= {header.keys[index] for index in header.positions.values()}
        for rank in given + [set(usual.split()) - taken for usual in NAMES[role]]:
            if rank.isdisjoint(header.keys):
                continue
            first, *more = (index for index, key in enumerate(header.keys) if key in rank)
            if more:
                one, two = header.names[first], header.names[more[0]]
                fix = f"use --column {role}=NAME, such as {column_flag(role, one)}"
                fix = "rename one" if simplified(one) == simplified(two) else fix
                raise InputError(f"both {one!r} and {two!r} could be the {role}; {fix}")
            schema.roles[role] = first
            schema.chosen |= {role} if rank in given else set()
            break


def _find_coordinates(schema: Schema) -> None:
    """Degrees, or else metres. Half a pair is none."""
    for pair in (DEGREES, METRES):
        _find(found := Schema(schema.header, schema.given), pair)
        if len(found.roles) == 2:
            schema.roles |= found.roles
            return


def _times_across(schema: Schema) -> None:
    """Find columns such as `1`, `minute_1`, `00:05` or `2024-05-06`."""
    header, families = schema.header, defaultdict[str, list[int]](list)
    for index in schema.free:
        name = header.names[index]
        if _WHOLE.fullmatch(name):
            families[""].append(index)
        elif (step := _STEP.fullmatch(name.casefold())) and step[1] in _STEP_UNITS:
            families[step[1]].append(index)
        elif shows_time(name) and not header.holds(index, shows_time):
            families[":" if names.TIME_OF_DAY.fullmatch(name) else "date"].append(index)
    prefix = max(families, key=lambda prefix: len(families[prefix]), default="")
    unit = _STEP_UNITS.get(prefix, "")
    # Beside a row's own time, `t1` or `day_1` is some other value, and with no column for the
    # service, numbers are the names of services.
    clear = prefix == ":" or (len(prefix) > 2 and unit in ("s", "min", "h"))
    clear |= prefix == "" and "service" in schema.roles
    if len(families[prefix]) < 2 or (schema.has(WITHIN_DAY) and not clear) or header.is_data:
        return
    counted = not set(NAMES["count"][0].split()).isdisjoint(header.keys)
    if prefix and counted and schema.has(WITHIN_DAY + DAYS) and not clear:
        return
    schema.across, schema.counts, schema.unit = "time", families[prefix], unit
    schema.numbered = prefix not in (":", "date")
    for role in schema.roles.keys() & TIME_ROLES:  # `created_at` is not when a row's counts begin
        vague = role == "time" and schema.key(role) not in NAMES[role][0].split()
        if prefix == "date" or (vague and role not in schema.chosen):
            del schema.roles[role]


def column_number(name: str) -> int:
    """The number in a name such as `5`, `5.0` or `minute_5`."""
    step = _STEP.fullmatch(name.casefold())
    return int(step[2] if step else float(name.replace(",", ".")))


def _is_total(name: str) -> bool:
    return simplified(name) == "all" or not _TOTALS.isdisjoint(names.words(name))


def _holds_counts(header: Header, column: int) -> bool:
    """Whether a column has whole numbers, but for a few cells that the reader will name."""
    marked = header.share(column, lambda cell: _WHOLE.fullmatch(cell) or not NUMBER.fullmatch(cell))
    whole = marked == 1 and header.share(column, _WHOLE.fullmatch) > 0.5
    return whole and not has_word(header.names[column], names.MEASURES)


def _names_across(schema: Schema, asked: bool, nodes: Collection[str]) -> None:
    """Take all other columns for services, or nodes: if asked, or if all hold plain counts."""
    header = schema.header
    known = set(map(simplified, nodes))
    columns = [i for i in schema.free if header.keys[i] in known or not _is_total(header.names[i])]
    if not asked:
        columns = [index for index in columns if not is_timed(header, index)]
        plain = (_holds_counts(header, index) for index in columns)
        if len(columns) < 2 or not schema.is_log or not all(plain):
            return
    met = sum(header.keys[index] in known for index in columns)
    at_nodes = "node" not in schema.roles and 2 * met >= len(columns)  # the others are refused
    if columns:
        schema.across, schema.counts = "node" if at_nodes and not asked else "service", columns


def is_timed(header: Header, column: int) -> bool:
    """Whether a column's cells, or else its name, suggest a time."""
    return header.holds(column, shows_time) or has_word(header.names[column], names.TIME_WORDS)


def time_role(header: Header, column: int) -> str:
    """The part of a time that a column would be, by its cells or else by its name."""
    if header.holds(column, shows_time):
        return "date" if header.holds(column, names.DATE.fullmatch) else "time"
    words = names.words(header.names[column])
    named = (role for role in TIME_ROLES for word in words if word.endswith(role))
    return next(named, "day" if {"d", "dow"} & {*words} else "time")


def refusal(schema: Schema) -> str:
    """What a header lacks, and flags that may supply it, going by what the other columns hold."""
    header, free = schema.header, schema.free
    times = [i for i, name in enumerate(header.names) if not name or i in free]
    times = [i for i in times if is_timed(header, i)]
    numbers = [i for i in free if i not in times and header.share(i, NUMBER.fullmatch) >= 0.5]
    texts = [i for i in free if i not in times + numbers]
    has = f"row {header.row} {'is data,' if header.is_data else 'has'} {listed(header.names)}"
    if schema.lacks == ("service",) and not header.is_data:
        ways = ["--one-service if all of it is for one service"]
        ids = [i for i in numbers if "id" in names.words(header.names[i])]
        counts = [i for i in numbers if not has_word(header.names[i], names.MEASURES)]
        for index in (texts + ids + counts)[:1]:
            ways += [f"{column_flag('service', header.spelt(index))} if that column names it"]
        for index in (schema.counts * schema.has(TIME_ROLES) + counts)[:1]:
            others = (header.spelt(i) for i in free if i not in counts)
            flags = "".join(f" {column_flag('ignore', other)}" for other in others)
            ways += [f"--service-columns{flags} if {header.names[index]!r} counts a service"]
        return f"the service is missing: {has}. Give {', or '.join(ways)}"
    guesses = {"service": texts[0]} if texts and "service" in schema.lacks else {}
    if "time" in schema.lacks:
        shown = [i for i in times if header.holds(i, shows_time)] or (times + numbers)[:1]
        guesses |= {time_role(header, i): i for i in reversed(shown)}
    known = {r: i + 1 if header.is_data else header.names[i] or i + 1 for r, i in guesses.items()}
    roles = known or dict.fromkeys(schema.lacks, "N" if header.is_data else "NAME")
    what = " and ".join(role if role in DEGREES else f"a {role}" for role in schema.lacks)
    return (
        f"there is no header with {what}: {has}. Give columns by name, or by position from 1, "
        f"perhaps {' '.join(column_flag(role, name) for role, name in roles.items())}"
    )
