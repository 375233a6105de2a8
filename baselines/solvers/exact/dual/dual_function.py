"""The bound at a price for each node's tasks of each service. Queues buy from their neighbours.

Whatever its `level`, a queue earns at most

    max over x of (level * x - x / (rate - x))  +  sum of arrivals * max(price - toll - level, 0)

with the sum over the sources in its reach. So a level that is found badly only weakens the bound.
For the ascent, each kink in that sum is rounded over a `width`, and each node's best set is
replaced by a soft maximum.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from mec_env.compiled import Array, Record, helper, record, small

# A site is a node or the cloud. Its sources are members[first:last].
SITE = record(floats="room toll gain", integers="first last first_mode last_mode")
# weight: of one task's cost in the objective. ceiling: of its prices. toll: the cloud's.
SERVICE = record(floats="size epsilon toll weight ceiling width")
# best: the gain of its best set. total: its sets' soft weights, with 1 for the best.
MODE = record(floats="scale best total", integers="size")
# best: the gain of the best set with this seat. share: of the node's soft choice.
SEAT = record(floats="rate cap level gain best share")
OFFER = record(floats="value tasks")
# By rank: a service, and the sum of the gains before it. By depth: a pick, and the set before it.
SLOT = record(floats="sum gain room", integers="service pick")
_MOST_STEPS = 40_000  # in the search of one node's sets, shared among its modes


class Market(NamedTuple):
    """A scenario as the kernels read it. The cloud is site N, and has the one mode M."""

    sites: Array  # (N + 1,) SITE
    members: Array
    services: Array  # (S,) SERVICE
    modes: Array  # (M + 1,) MODE
    seats: Array  # (M + 1, S) SEAT
    arrivals: Array  # (S, N)
    smallest: Array  # (S + 1,) the least storage that so many services take
    keep: Array  # (M + 1, S) the seats that may be used
    need: Array  # (N, S) what must be cached
    offers: Array  # (N,) OFFER, scratch
    slots: Array  # (S + 1,) SLOT, scratch


class Blur(NamedTuple):
    """How the bound is evaluated. With a `softness` of 0 nothing is smoothed."""

    softness: float  # of the soft maximum
    window: float  # sets that gain this much less than a node's best are passed over


@small
def _list_offers(market: Market, price: Array, node: int, service: int) -> None:
    """List what each source in a site's reach pays it for a task, after the toll."""
    site, offers = market.sites[node], market.offers
    toll = site["toll"] if node < len(market.need) else market.services[service]["toll"]
    for index in range(site["last"] - site["first"]):
        source = market.members[site["first"] + index]
        offers[index]["value"] = price[service, source] - toll * (source != node)
        offers[index]["tasks"] = market.arrivals[service, source]


@small
def _part(margin: float, steep: float) -> float:
    """The share of an offer that a queue takes, when it is `margin` above the level."""
    return min(max(margin * steep + 0.5, 0.0), 1.0)


@small
def _level(offers: Array, seat: Record, service: Record) -> float:
    """Where a queue wants what it is offered: Newton's method, from kink to kink."""
    rate, width, spare = seat["rate"], service["width"], service["epsilon"]
    low, high, level, steep = 0.0, math.inf, seat["level"], 1.0 / width
    for step in range(60):
        bought, slope, below, above = 0.0, 0.0, 0.0, math.inf
        for index in range(len(offers)):
            top, tasks = offers[index]["value"] + 0.5 * width, offers[index]["tasks"]
            if level >= top:
                below = max(below, top)
            elif level < top - width:
                bought, above = bought + tasks, min(above, top - width)
            else:
                bought, slope = bought + tasks * (top - level) * steep, slope + tasks * steep
                below, above = max(below, top - width), min(above, top)
        if slope == 0.0:
            target = rate / (rate - bought) ** 2 if bought <= rate - spare else math.inf
        else:
            idle = min(math.sqrt(rate / level), rate)
            slope += 0.5 * idle / level * (spare < idle < rate)
            target = level + (bought - (rate - max(idle, spare))) / slope
        if below <= target <= above and (slope == 0.0 or abs(target - level) <= 0.003 * level):
            return float(target)
        if step > 2 and target < math.inf:  # far from its last level, a queue skips kinks
            below, above = 0.0, math.inf
        if target > level:
            low, level = level, min(target, above + 1e-3 * width)
        else:
            high, level = level, max(target, below - 1e-3 * width)
        if not low < level < high:
            level = 0.5 * (low + min(high, 3.0 * low + width))
        if high - low < 1e-3 * width:
            break
    return float(level)


@small
def _earnings(offers: Array, seat: Record, service: Record, smooth: bool) -> float:
    """The formula at the top of this file."""
    if seat["cap"] == 0.0:
        return 0.0
    rate, width = seat["rate"], service["width"]
    level = seat["level"] = min(max(_level(offers, seat, service), 1e-100), 1e100)
    load, steep = min(max(rate - math.sqrt(rate / level), 0.0), seat["cap"]), 1.0 / width
    earnings = load * max(level - 1.0 / max(rate - load, service["epsilon"]), 0.0)
    for index in range(len(offers)):
        margin = offers[index]["value"] - level
        part = _part(margin, steep)
        rounded = part * (margin + 0.5 * width * (1.0 - part))
        earnings += offers[index]["tasks"] * (rounded if smooth else max(margin, 0.0))
    return float(earnings)


@small
def _weight(shortfall: float, blur: Blur) -> float:
    """The soft weight of an option that gains `shortfall` less than the best."""
    return math.exp(-shortfall / blur.softness) if shortfall > 0.0 else 1.0


@small
def _rank(market: Market, node: int, mode: int) -> int:
    """List a mode's free seats in `slots` by falling gain, with running sums. Returns how many."""
    seats, slots, count = market.seats[mode], market.slots, 0
    for service in range(len(seats)):
        if market.keep[mode, service] and not market.need[node, service]:
            at = count
            while at > 0 and seats[slots[at - 1]["service"]]["gain"] < seats[service]["gain"]:
                slots[at]["service"] = slots[at - 1]["service"]
                at -= 1
            slots[at]["service"] = service
            count += 1
    for at in range(count):
        slots[at + 1]["sum"] = slots[at]["sum"] + seats[slots[at]["service"]]["gain"]
    return count


@small
def _count_set(market: Market, mode: int, picks: int, gain: float, blur: Blur) -> None:
    """Add the set picked in `slots` to its mode's soft maximum."""
    option, seats, slots = market.modes[mode], market.seats[mode], market.slots
    if gain > option["best"] and option["total"] > 0.0:
        shrink = _weight(gain - option["best"], blur)
        option["total"] *= shrink
        for service in range(len(seats)):
            seats[service]["share"] *= shrink
    option["best"] = max(option["best"], gain)
    weight = _weight(option["best"] - gain, blur)
    option["total"] += weight
    for index in range(picks):
        seat = seats[slots[slots[index]["pick"]]["service"]]
        seat["share"] += weight
        seat["best"] = max(seat["best"], gain)


@small
def _fill(market: Market, node: int, mode: int, rival: float, blur: Blur) -> None:
    """Search a mode's sets that fit, depth first. Another of the node's options gains `rival`."""
    option, seats, slots = market.modes[mode], market.seats[mode], market.slots
    picks, room, base = option["size"], market.sites[node]["room"], 0.0
    option["best"], option["total"] = -math.inf, 0.0
    for service in range(len(seats)):
        seats[service]["share"], seats[service]["best"] = 0.0, -math.inf
        if market.need[node, service]:
            picks, base = picks - 1, base + seats[service]["gain"]
            room -= market.services[service]["size"] if market.keep[mode, service] else math.inf
    if picks < 0 or room < 0.0:
        return
    count, depth, at, gain = _rank(market, node, mode), 0, 0, base
    modes = market.sites[node]["last_mode"] - market.sites[node]["first_mode"]
    for _ in range(_MOST_STEPS // modes + 4 * count):
        left, least = picks - depth, max(rival, option["best"]) - blur.window
        if left == 0:
            _count_set(market, mode, picks, gain, blur)
        elif at + left <= count and gain + slots[at + left]["sum"] - slots[at]["sum"] >= least:
            size = market.services[slots[at]["service"]]["size"]
            if size + market.smallest[left - 1] <= room:
                slots[depth]["pick"], slots[depth]["gain"], slots[depth]["room"] = at, gain, room
                depth, room = depth + 1, room - size
                gain += seats[slots[at]["service"]]["gain"]
            at += 1
            continue
        if depth == 0:
            break
        depth -= 1
        at, gain, room = slots[depth]["pick"] + 1, slots[depth]["gain"], slots[depth]["room"]
    else:  # too many sets: none gains more than the best seats do, whether they fit or not
        for index in range(picks):
            slots[index]["pick"] = index
        _count_set(market, mode, picks, base + slots[picks]["sum"], blur)
        for at in range(count):
            seats[slots[at]["service"]]["best"] = option["best"]
    for service in range(len(seats)):
        if market.need[node, service]:
            seats[service]["share"], seats[service]["best"] = option["total"], option["best"]


@small
def _choose(market: Market, node: int, blur: Blur) -> float:
    """Set a node's best gain and its seats' shares. Returns the soft maximum of its gain."""
    site, best, total = market.sites[node], 0.0, 1.0  # of caching nothing
    for service in range(len(market.services)):
        if market.need[node, service]:
            best, total = -math.inf, 0.0
    for mode in range(site["first_mode"], site["last_mode"]):
        _fill(market, node, mode, best, blur)
        option = market.modes[mode]
        if option["total"] > 0.0:
            total *= _weight(option["best"] - best, blur)
            total += option["total"] * _weight(best - option["best"], blur)
            best = max(best, option["best"])
    site["gain"] = best
    if total == 0.0:
        return -math.inf
    for mode in range(site["first_mode"], site["last_mode"]):
        weight = _weight(best - market.modes[mode]["best"], blur) / total
        for service in range(len(market.services)):
            market.seats[mode, service]["share"] *= weight
    return best + blur.softness * math.log(total)


@helper
def evaluate(market: Market, price: Array, unmet: Array, blur: Blur) -> float:
    """The (S, N) prices' worth less all sites' gains: infinite if some node has no set left.

    `unmet` becomes the slope of that, which is each source's weighted tasks that nobody buys.
    """
    nodes, value = len(market.need), 0.0
    for service, terms in enumerate(market.services):
        for node in range(nodes):
            unmet[service, node] = market.arrivals[service, node] * terms["weight"]
            value += unmet[service, node] * price[service, node]
    for node, site in enumerate(market.sites):
        offers = market.offers[: site["last"] - site["first"]]
        for service, terms in enumerate(market.services):
            listed = False
            for mode in range(site["first_mode"], site["last_mode"]):
                if market.keep[mode, service]:
                    if not listed:
                        _list_offers(market, price, node, service)
                    listed = True
                    seat = market.seats[mode, service]
                    earnings = _earnings(offers, seat, terms, blur.softness > 0.0)
                    seat["gain"] = earnings * terms["weight"] * market.modes[mode]["scale"]
                    value -= seat["gain"] * (node == nodes)
        if node < nodes:
            value -= _choose(market, node, blur)
        for mode in range(site["first_mode"], site["last_mode"]):
            for service, terms in enumerate(market.services):
                seat = market.seats[mode, service]
                if seat["share"] > 1e-7 and seat["cap"] > 0.0:
                    weight = seat["share"] * terms["weight"] * market.modes[mode]["scale"]
                    steep = 1.0 / terms["width"]
                    _list_offers(market, price, node, service)
                    for index, offer in enumerate(offers):
                        bought = offer["tasks"] * _part(offer["value"] - seat["level"], steep)
                        unmet[service, market.members[site["first"] + index]] -= weight * bought
    return value
