"""What to say of a header that will not do, and of columns that are left unused."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator

from mec_env.importing.columns import DAYS, DEGREES, TIME_ROLES, Layout
from mec_env.importing.names import NAMES, NUMBER, is_measure, shows_time, words
from mec_env.importing.reading import column_flag

_POINT = re.compile(r"(POINT ?)?[(\[]?-?\d+\.\d{3,} ?[,/; ] ?-?\d+\.\d{3,}[)\]]?", re.IGNORECASE)
_HALF_DAY = re.compile(r"[AP]\.?M\.?", re.IGNORECASE)
_QUALIFIERS = {"timezone", "tz", "utcoffset", "tzoffset", "quarter"}
_RATES = {"qps", "rps", "tps", "rate"}


def refusal(layout: Layout) -> str:
    """What a header lacks, and the flags that would supply it."""
    header, lacks = layout.header, layout.lacks
    if lacks == ("service",) and not header.is_data:
        return _without_service(layout)
    if lacks == DEGREES:
        what, guess = "latitude and longitude, or x and y", _likely_degrees(layout)
    else:
        what, guess = " and ".join(f"a {role}" for role in lacks), _likely_time(layout)
        guess |= dict(zip(["service"], _labels(layout), strict=False))
    roles = [*lacks, *guess.keys() & {"date"}]
    if "date" in guess and "time" not in guess:
        roles.remove("time")
    if header.is_data:
        flags = (column_flag(role, guess[role] + 1 if role in guess else "N") for role in roles)
        return (
            f"there is no header with {what}: row {header.row} is data, {header}. "
            f"Name columns by their position from 1, perhaps {' '.join(flags)}"
        )
    if "service" in roles and "service" not in guess:
        roles.remove("service")  # it may be across the header, which shows once the time is known
    names = {role: header.names[index] or index + 1 for role, index in guess.items()}
    flags = (column_flag(role, names.get(role, "NAME")) for role in roles)
    return (
        f"no header with {what}: row {header.row} has {header}. "
        f"Name what is missing, perhaps {' '.join(flags)}"
    )


def _without_service(layout: Layout) -> str:
    header, labels = layout.header, _labels(layout)
    counted = "count" in layout.roles or layout.across == "time"
    ways = [
        f"--one-service if {'it counts' if counted else 'each row is a request for'} one service"
    ]
    if labels:
        ways += [f"{column_flag('service', header.names[labels[0]])} if that column names it"]
    others = [i for i in layout.free if i in labels or header.hint(i) in TIME_ROLES]
    others += [i for i in layout.free if is_measure(header.names[i]) and i not in others]
    counts = [header.names[i] for i in layout.free if i not in others]
    if layout.numbered and not layout.unit and layout.has(TIME_ROLES):
        counts = [header.names[layout.counts[0]]]
    elif layout.across:
        counts = []
    if counts:
        flags = ["--service-columns", *(column_flag("ignore", header.spelt(i)) for i in others)]
        ways += [f"{' '.join(flags)} if {counts[0]!r} counts a service's requests"]
    return (
        f"the service is missing: row {header.row} has {header}, and none is known to name it. "
        f"Give {', or '.join(ways)}"
    )


def _labels(layout: Layout) -> list[int]:
    """The unused columns that could name a service: texts, and then ids."""
    header = layout.header
    free = [index for index in layout.free if header.hint(index) not in TIME_ROLES]
    texts = [index for index in free if header.share(index, NUMBER.fullmatch) < 0.5]
    ids = [index for index in free if "id" in words(header.names[index])]
    return texts + sorted(ids, key=lambda index: is_measure(header.keys[index].removesuffix("id")))


def _likely_time(layout: Layout) -> dict[str, int]:
    header = layout.header
    nameless = [index for index, name in enumerate(header.names) if not name]
    times = [index for index in nameless + layout.free if header.hint(index) in TIME_ROLES]
    times.sort(key=lambda index: not header.holds(index, shows_time))
    dates = [index for index in times if header.hint(index) == "date"]
    others = [index for index in times if index not in dates]
    found = {"date": dates, "time": others} if "time" in layout.lacks else {}
    return {role: columns[0] for role, columns in found.items() if columns}


def _likely_degrees(layout: Layout) -> dict[str, int]:
    header = layout.header
    numeric = [index for index in layout.free if header.holds(index, NUMBER.fullmatch)]
    pair = [index for index in numeric if not header.holds(index, str.isdecimal)][:2]
    pair = pair if len(pair) == 2 else numeric[-2:]
    pair.sort(key=lambda i: not header.holds(i, lambda x: abs(float(x.replace(",", "."))) <= 90))
    hinted = {str(header.hint(i)): i for i in reversed(numeric) if header.hint(i) in DEGREES}
    return dict(zip(DEGREES, pair, strict=False)) | hinted


def doubts(layout: Layout, repeats: bool, nodes: Collection[str]) -> Iterator[str]:
    """A warning for each unused column of a trace that looks as if it should be used.

    `repeats` says that some rows of a wide table are for the same service, node and time.
    """
    header = layout.header
    hints, days = {index: str(header.hint(index)) for index in layout.free}, False
    for index, role in hints.items():
        name = header.names[index]
        uncounted = role == "count" and role not in layout.roles and layout.across is None
        if role in TIME_ROLES or (uncounted and not is_measure(name)):
            read, ignore = (column_flag(r, header.spelt(index)) for r in (role, "ignore"))
            days |= role in TIME_ROLES
            yield (
                f"{name!r} looks like a {role if uncounted else 'time'} and is not used; "
                f"give {read} to read it, or {ignore}"
            )
        elif repeats and not layout.has(DAYS) and header.holds(index, str.isdecimal):
            days = True
            yield (
                f"rows of one service were added together; if {name!r} is their day, give "
                f"{column_flag('day', name)}, or else {column_flag('ignore', name)}"
            )
        elif way := _way_to_use(layout, index, nodes):
            ignore = column_flag("ignore", header.spelt(index))
            yield f"{name!r} looks like {way[0]} and is not used; {way[1]}, or give {ignore}"
    if repeats and not days and not layout.given.get("ignore"):
        yield "rows of one service were added together; if their days differ, add a column `day`"
    if _may_count_too(layout):
        yield (
            f"{header.names[layout.roles['service']]!r} was read as the service of one request; "
            "if each column counts a service's requests, give --service-columns"
        )
    pair = {role: header.names[i] for i, role in reversed(hints.items()) if role in DEGREES}
    if len(pair) == 2 and not (layout.axes or "node" in layout.roles or layout.across == "node"):
        yield (
            f"{pair['latitude']!r} and {pair['longitude']!r} look like coordinates and are not "
            f"used; give {' '.join(column_flag(role, pair[role]) for role in DEGREES)} to read them"
        )


def _way_to_use(layout: Layout, index: int, nodes: Collection[str]) -> tuple[str, str] | None:
    """What an unused column seems to be, where its name gives it no role, and how to use it."""
    header = layout.header
    if header.keys[index] in _QUALIFIERS or header.holds(index, _HALF_DAY.fullmatch):
        return "part of the time", "join it to the time's column"
    uncounted = layout.across is None and "count" not in layout.roles
    if uncounted and not _RATES.isdisjoint(words(header.names[index])):
        return "a rate", "multiply it by the interval, in a column `count`"
    if layout.axes or "node" in layout.roles or layout.across == "node":
        return None
    if header.holds(index, _POINT.fullmatch):
        return "a position", "split it into `latitude` and `longitude`"
    if header.holds(index, lambda cell: cell in nodes and not (cell.isdecimal() and len(cell) < 4)):
        return "the node", f"give {column_flag('node', header.spelt(index))} to read it"
    return None


def _may_count_too(layout: Layout) -> bool:
    """Whether the service's column, such as `content`, is one of several that hold plain counts."""
    header, roles = layout.header, layout.roles
    if layout.key("service") not in NAMES["service"][1].split() or "service" in layout.chosen:
        return False
    columns = [roles["service"], *layout.free]
    plain = all(header.holds(i, str.isdecimal) and not is_measure(header.names[i]) for i in columns)
    return plain and len(columns) > 1 and "count" not in roles and layout.across is None
