"""Recognising columns by their usual names."""

from __future__ import annotations

import re
import unicodedata

from mec_env.checks import InputError
from mec_env.importing.reading import Reading

_NODES = (
    "nodeid node siteid site stationid station basestation cellid cell serverid server edge edgeid"
)
# Each role's names without case or punctuation, in ranks. Two columns of one rank are ambiguous.
NAMES = {
    "site": (_NODES, "id", "name sitename nodename label"),
    "latitude": ("latitude lat latitudedeg latdeg",),
    "longitude": ("longitude lon lng long longitudedeg londeg",),
    "x": ("x xm easting",),
    "y": ("y ym northing",),
    "storage_gb": ("storagegb",),
    "gcycles_per_s": ("gcyclespers",),
    "lan_delay_s": ("landelays",),
    "weight": ("weight users population count",),
    "time": (
        "timestamp time datetime ts epoch unixtime times timems timestampms timeutc timestamputc",
        "starttime arrivaltime eventtime requesttime createdat slot minute hour second seconds t",
        "date day",
    ),
    "date": ("date day",),
    "service": (
        "service serviceid servicename hashfunction function functionid functionname func",
        "app appid application hashapp content contentid item itemid object objectid",
    ),
    "node": (_NODES + " sitename nodename",),
    "count": ("count counts requests requestcount numrequests invocations calls hits tasks n",),
}


def simplified(name: str) -> str:
    """A name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def find_column(header: list[str], role: str, reading: Reading) -> int | None:
    """The column that plays a role: one that the user named, or else one with a usual name."""
    names = list(map(simplified, header))
    given = [[simplified(name)] for name in reading.columns.get(role, [])]
    taken = {
        simplified(n) for other, listed in reading.columns.items() if other != role for n in listed
    }
    for rank in given + [set(usual.split()) - taken for usual in NAMES[role]]:
        found = [index for index, name in enumerate(names) if name in rank]
        if len(found) > 1:
            first, second = (header[index] for index in found[:2])
            raise InputError(
                f"both {first!r} and {second!r} could be the {role}; use --column {role}=NAME"
            )
        if found:
            return found[0]
    return None
