"""What to say of a header that will not do, and of columns that are left unused."""

from __future__ import annotations

from collections.abc import Iterator

from mec_env.importing.columns import DEGREES, TIME_ROLES, Layout
from mec_env.importing.names import NUMBER, is_measure, shows_time, words
from mec_env.importing.reading import column_flag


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
    flags = (
        "--one-service"
        if role == "service" and role not in guess
        else column_flag(role, header.names[guess[role]] if role in guess else "NAME")
        for role in roles
    )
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
    numeric = (i for i in layout.free if header.hint(i) not in TIME_ROLES)
    counts = [header.names[i] for i in numeric if not is_measure(header.names[i])]
    if counts and not labels and layout.across is None:
        ways += [f"--service-columns if {counts[0]!r} counts a service's requests"]
    return (
        f"the service is missing: row {header.row} has {header}, and none is known to name it. "
        f"Give {', or '.join(ways)}"
    )


def _labels(layout: Layout) -> list[int]:
    """The unused columns that could name a service: texts, and then ids."""
    header = layout.header
    free = [index for index in layout.free if header.hint(index) not in TIME_ROLES]
    texts = [index for index in free if not header.holds(index, NUMBER.fullmatch)]
    return texts + [index for index in free if "id" in words(header.names[index])]


def _likely_time(layout: Layout) -> dict[str, int]:
    header = layout.header
    times = [index for index in layout.free if header.hint(index) in TIME_ROLES]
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


def doubts(layout: Layout) -> Iterator[str]:
    """A warning for each unused column of a trace that looks as if it should be used."""
    header = layout.header
    hints = {index: str(header.hint(index)) for index in layout.free}
    for index, role in hints.items():
        name = header.names[index]
        uncounted = role == "count" and role not in layout.roles and layout.across is None
        if role in TIME_ROLES or (uncounted and not is_measure(name)):
            read, ignore = (column_flag(r, header.spelt(index)) for r in (role, "ignore"))
            yield (
                f"{name!r} looks like a {role if uncounted else 'time'} and is not used; "
                f"give {read} to read it, or {ignore}"
            )
    pair = {role: header.names[i] for i, role in reversed(hints.items()) if role in DEGREES}
    if len(pair) == 2 and not (layout.axes or "node" in layout.roles or layout.across == "node"):
        yield (
            f"{pair['latitude']!r} and {pair['longitude']!r} look like coordinates and are not "
            f"used; give {' '.join(column_flag(role, pair[role]) for role in DEGREES)} to read them"
        )
