"""Listing a service's crews: the sets of seats that a good placement could give it."""

from __future__ import annotations

from mec_env.compiled import Array, Worlds, kernel, record, solve, view

SEAT = record(floats="rate gain surcharge", integers="node")
CREW = record(floats="cost", integers="seats")  # bit i of seats: seat i
MOST_SEATS = 62


@kernel
def list_crews(
    worlds: Worlds, service: int, seats: Array, dual: tuple[float, float, float], crews: Array
) -> int:
    """Search the sets of seats depth first. Returns how many were kept, or -1 if too many.

    `dual` is the service's price, its worth, and the allowance. A crew's slack is its cost less
    the bound's estimate of it (the worth less its seats' gains). Slack plus surcharges must be
    within the allowance. Once the level is under the price, more seats only add slack.
    """
    world, (price, worth, allowance) = view(worlds, 0), dual
    record, cells = world.services[service], world.cells
    crew, count, gains, surcharges, seat = 0, 0, 0.0, 0.0, -1
    for _ in range(200 * len(crews)):
        solve(world, service)
        within = record["cost"] - worth + gains + surcharges <= allowance
        if within:
            if count == len(crews):
                return -1
            crews[count]["cost"], crews[count]["seats"] = record["cost"], crew
            count += 1
        ample = record["level"] <= price and record["unserved"] == 0.0
        seat = len(seats) if ample and not within else seat + 1
        while True:  # on to the next seat that can join, stepping back when there is none
            if seat < len(seats):
                free = cells[seats[seat]["node"], service]["rate"] == 0.0
                if free and surcharges + seats[seat]["surcharge"] <= allowance:
                    break
            elif crew == 0:
                return count
            else:
                while not crew >> (seat := seat - 1) & 1:
                    pass
                crew ^= 1 << seat
                cells[seats[seat]["node"], service]["rate"] = 0.0
                gains -= seats[seat]["gain"]
                surcharges -= seats[seat]["surcharge"]
            seat += 1
        crew |= 1 << seat
        cells[seats[seat]["node"], service]["rate"] = max(seats[seat]["rate"], 1e-300)
        gains += seats[seat]["gain"]
        surcharges += seats[seat]["surcharge"]
    return -1
