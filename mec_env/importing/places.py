"""Sites and users: points on the globe or on a plane."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from mec_env.checks import LARGEST, Floats, InputError
from mec_env.files import PathLike
from mec_env.importing.numbers import numbers_of
from mec_env.importing.reading import Reading
from mec_env.importing.tables import Table
from mec_env.scenario.fields import NODE_COLUMNS
from mec_env.scenario.links import Pairs

EARTH_RADIUS_M = 6_371_008.8


@dataclasses.dataclass
class Network:
    """Nodes as the files describe them.

    `points` are in metres: (N, 3) from the Earth's centre, or (N, 2) on a plane; NaN if unknown.
    """

    names: list[str]
    points: Floats | None = None
    links: Pairs | None = None
    measured: dict[str, Floats] = dataclasses.field(default_factory=dict)  # by Scenario field

    def subset(self, kept: Any) -> Network:
        """Some nodes, given by rising index, and the links among them."""
        links = self.links
        if links is not None:
            links = np.searchsorted(kept, links[np.isin(links, kept).all(axis=1)])
        return Network(
            [self.names[index] for index in kept],
            None if self.points is None else self.points[kept],
            links,
            {field: values[kept] for field, values in self.measured.items()},
        )


def on_globe(latitude: Floats, longitude: Floats) -> Floats:
    """Points in space from degrees."""
    north, east = np.radians(latitude), np.radians(longitude)
    unit = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    return np.asarray(EARTH_RADIUS_M * np.column_stack(unit))


def flattened(points: Floats) -> Floats:
    """Metres east and north of the points' middle, as seen from above it."""
    if points.shape[1] == 2:
        return points
    up = np.nanmean(points, axis=0)
    longitude, latitude = np.arctan2(up[1], up[0]), np.arctan2(up[2], np.hypot(up[0], up[1]))
    east = np.array([-np.sin(longitude), np.cos(longitude), 0.0])
    north = np.cross(
        on_globe(np.degrees([latitude]), np.degrees([longitude]))[0] / EARTH_RADIUS_M, east
    )
    return np.asarray(points @ np.column_stack([east, north])).round(2)


def links_within(points: Floats, radius_m: float) -> Pairs:
    """The pairs of points at most a distance apart; on the globe, along a great circle."""
    if points.shape[1] == 3:
        radius_m = 2 * EARTH_RADIUS_M * np.sin(min(radius_m / (2 * EARTH_RADIUS_M), np.pi / 2))
    return np.asarray(KDTree(points).query_pairs(radius_m, output_type="ndarray"), np.int64)


def _axes(table: Table) -> tuple[int, int, bool] | None:
    """The two coordinate columns, and whether they are degrees."""
    for roles in (("latitude", "longitude"), ("x", "y")):
        first, second = map(table.find, roles)
        if first is not None and second is not None:
            return first, second, roles[0] == "latitude"
    return None


def _read_points(
    path: PathLike, reading: Reading, roles: list[str]
) -> tuple[Floats, dict[str, Any]]:
    """A table's points, and the cells of those other roles that it has."""
    table = Table(
        path, reading, "latitude and longitude, or x and y", lambda t: _axes(t) is not None
    )
    first, second, degrees = _axes(table) or (0, 0, False)
    found = {role: column for role in roles if (column := table.find(role)) is not None}
    chunk, rows = table.whole()
    one, two = table.cells(chunk, rows, first), table.cells(chunk, rows, second)
    if degrees:
        latitude = numbers_of(one, -90, 90, grouping=False, hint=". Are the two columns swapped?")
        points = on_globe(latitude, numbers_of(two, -180, 360, grouping=False))
    else:
        points = np.column_stack([numbers_of(cells, -LARGEST) for cells in (one, two)])
        if 0 < np.ptp(points, axis=0).max() < 1:
            raise InputError(
                f"{table.file}: {one.name} and {two.name} span less than a metre; if they are "
                f"degrees, give --column longitude={one.name} --column latitude={two.name}"
            )
        reading.note(f"{table.file.name}: {one.name} and {two.name} were read as metres")
    return points, {role: table.cells(chunk, rows, column) for role, column in found.items()}


def read_sites(path: PathLike, reading: Reading) -> Network:
    """Sites with their names, and any of storage, CPU and LAN delay that the file has."""
    points, cells = _read_points(path, reading, ["site", *(column.key for column in NODE_COLUMNS)])
    names = [f"n{index}" for index in range(len(points))]
    if ids := cells.get("site"):
        names, seen = [ids.texts[code] for code in ids.codes], dict[str, int]()
        for name, row in zip(names, ids.rows, strict=True):
            if seen.setdefault(name, row) != row:
                raise InputError(
                    f"{path}, row {row}: {ids.name} {name!r} is in row {seen[name]} too; "
                    "keep one, or name sites by another column with --column site=NAME"
                )
    measured = {c.attribute: numbers_of(cells[c.key]) for c in NODE_COLUMNS if c.key in cells}
    return Network(names, points, measured=measured)


def read_users(path: PathLike, network: Network, reading: Reading) -> Floats:
    """(N,) the users, or their weights, whose nearest node each one is."""
    points, cells = _read_points(path, reading, ["weight"])
    if network.points is None:
        raise InputError(
            "users need nodes with coordinates; give --sites, or a topology that has them"
        )
    if points.shape[1] != network.points.shape[1]:
        raise InputError(f"{path}: users and nodes must both be in degrees, or both in metres")
    placed = np.flatnonzero(~np.isnan(network.points[:, 0]))
    sites, site_of = np.unique(network.points[placed], axis=0, return_inverse=True)
    distances, nearest = KDTree(sites).query(points)
    weights = numbers_of(cells["weight"]) if "weight" in cells else np.ones(len(points))
    users = np.zeros(len(network.names))
    # Nodes at one spot share its users equally.
    users[placed] = (np.bincount(nearest, weights, len(sites)) / np.bincount(site_of))[site_of]
    reading.note(
        f"users are {np.median(distances):,.0f} m from their nearest node at the median, and "
        f"{distances.max():,.0f} m at most; {np.sum(users == 0)} nodes have none, and so no demand"
    )
    return users
