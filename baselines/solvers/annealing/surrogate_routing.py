"""Annealing on a rough model of the routing, several times as fast as on the true one.

Each source shares its tasks among the copies in its reach, in proportion to their pull, and a queue
passes on to the cloud what would be cheaper there. A move then changes nothing beyond two links.
The error is small beside the temperatures at which a placement takes shape, and the true flows
settle the rest.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from baselines.solvers.annealing.incremental_flow import load_at
from baselines.solvers.annealing.moves import change_sets, step_from
from baselines.solvers.search_state import Walk, loading_of
from mec_env.checks import Floats
from mec_env.compiled import (
    Array,
    Record,
    World,
    Worlds,
    below,
    copy_set,
    kernel,
    record,
    small,
    uniform,
    view,
)

# One service at one node. As a source: its tasks/s, and the copies in reach with their summed pull.
# As a queue: its rate and pull, its load for each unit of pull, and its cost.
SITE = record(floats="arrival supply rate pull use cost shift", integers="copies", flags="listed")
NEAR = record(floats="one two", integers="node")  # a source, and 1 for each mover that reaches it
CHANGE = record(floats="one two", integers="service", flags="stays")  # the movers' new rates
_TRIES = 6  # on one pair of nodes. Together they take as long as one move on the true flows
_SHARED = 0.94  # what a task weighs if it has a choice of queues, which true routing would use well
_TINY = 1e-60


class Sketch(NamedTuple):
    """The rough model's state."""

    sites: Array  # (S, N) SITE
    holders: Array  # (S, links): each source's copies, at the start of its stretch of the links
    prices: Array  # (S,) of a task at the cloud
    near: Array  # (N,) NEAR, scratch
    changes: Array  # (S + 1,) CHANGE, scratch
    queues: Array  # (N + 1,) scratch
    places: Array  # (N,) scratch, zeros: one more than a source's position in `near`


def new_sketch(worlds: Worlds, prices: Floats) -> Sketch:
    """The model of empty caches."""
    nodes, services = worlds.cache[0].shape
    sites = np.zeros((services, nodes), SITE)
    sites["arrival"] = worlds.cells["arrival"][0].T
    return Sketch(
        sites=sites,
        holders=np.zeros((services, worlds.links.shape[1]), np.uint32),
        prices=prices,
        near=np.zeros(nodes, NEAR),
        changes=np.zeros(services + 1, CHANGE),
        queues=np.zeros(nodes + 1, np.uint32),
        places=np.zeros(nodes, np.uint32),
    )


@small
def _use(site: Record, supply: float, copies: float) -> float:
    """What a source sends to each unit of pull."""
    weight = _SHARED if copies > 1.0 else 1.0
    return float(weight * site["arrival"] / max(supply, _TINY)) if copies > 0.0 else 0.0


@small
def _queue_cost(
    world: World, node: Any, rate: float, own: float, offer: float, price: float
) -> float:
    load = min(offer, load_at(world, rate, price))
    tolls = world.nodes[node]["delay"] * max(load - own, 0.0)
    return float(load / (rate - load + _TINY) + tolls + (offer - load) * price)


@small
def _rise(
    world: World, sketch: Sketch, movers: Array, near: Array, change: Record, keep: bool
) -> float:
    """What new rates at the two movers add to one service's cost. Unsigned indices are quicker."""
    service, one, two = np.uint64(change["service"]), np.uint64(movers[0]), np.uint64(movers[1])
    sites, holders, price = sketch.sites[service], sketch.holders[service], sketch.prices[service]
    pull_one = (change["one"] / (world.cells[one, service]["reach"] + _TINY)) ** 2
    pull_two = (change["two"] / (world.cells[two, service]["reach"] + _TINY)) ** 2
    more_one, more_two = pull_one - sites[one]["pull"], pull_two - sites[two]["pull"]
    joins_one = (change["one"] > 0.0) * 1.0 - (sites[one]["rate"] > 0.0)
    joins_two = (change["two"] > 0.0) * 1.0 - (sites[two]["rate"] > 0.0)
    use_one = use_two = rise = 0.0
    queues, sites[one]["listed"], sites[two]["listed"] = 0, True, True
    for source in near:
        site, first = (
            sites[np.uint64(source["node"])],
            world.nodes[np.uint64(source["node"])]["first"],
        )
        supply = site["supply"] + source["one"] * more_one + source["two"] * more_two
        copies = site["copies"] + source["one"] * joins_one + source["two"] * joins_two
        rise += price * site["arrival"] * ((copies == 0.0) * 1.0 - (site["copies"] == 0))
        use = _use(site, supply, copies)
        use_one += source["one"] * use
        use_two += source["two"] * use
        if site["copies"] > 0 and supply != site["supply"]:
            shift = use - _use(site, site["supply"], site["copies"])
            for position in range(first, first + site["copies"]):
                sketch.queues[queues] = holder = holders[np.uint64(position)]
                queues += not sites[holder]["listed"]
                sites[holder]["listed"] = True
                sites[holder]["shift"] += shift
    for index in range(queues + 2):
        if index < queues:
            node = np.uint64(sketch.queues[index])
            rate, pull = sites[node]["rate"], sites[node]["pull"]
            use = sites[node]["use"] + sites[node]["shift"]
        elif index == queues:
            node, rate, pull, use = one, change["one"], pull_one, use_one
        else:
            node, rate, pull, use = two, change["two"], pull_two, use_two
        site = sites[node]
        cost = _queue_cost(world, node, rate, site["arrival"], pull * use, price)
        rise += cost - site["cost"]
        site["listed"], site["shift"] = False, 0.0
        if keep:
            site["rate"], site["pull"], site["use"], site["cost"] = rate, pull, use, cost
    for source in near[: len(near) * keep]:
        _list_copies(world, sites, holders, source["node"])
    return float(rise / (world.services[service]["demand"] + _TINY))


@small
def _list_copies(world: World, sites: Array, holders: Array, node: int) -> None:
    first, copies, supply = world.nodes[node]["first"], 0, 0.0
    for other in world.links[first : world.nodes[node]["last"]]:
        holders[first + copies] = other
        copies += sites[other]["rate"] > 0.0
        supply += sites[other]["pull"]
    sites[node]["copies"], sites[node]["supply"] = copies, supply


@small
def _list_near(world: World, sketch: Sketch, movers: Array) -> int:
    """List the sources that the two movers reach. Returns their number."""
    count = 0
    for mover in range(2):
        here = world.nodes[movers[mover]]
        for node in world.links[here["first"] : here["last"]]:
            if sketch.places[node] == 0:
                source = sketch.near[count]
                source["node"], source["one"], source["two"] = node, 1 - mover, mover
                count += 1
                sketch.places[node] = count
            else:
                sketch.near[sketch.places[node] - 1]["two"] = 1.0
    for source in sketch.near[:count]:
        sketch.places[source["node"]] = 0
    return count


@small
def _list_changes(world: World, walk: Walk, sketch: Sketch) -> int:
    """List the services whose rates the proposed sets would change. Returns their number."""
    one, two, sets = np.uint64(walk.movers[0]), np.uint64(walk.movers[1]), walk.proposed
    weight_one = weight_two = 0.0
    count = 0
    for index in range(len(world.services)):
        sketch.changes[count]["service"] = index
        count += world.cache[one, index] | world.cache[two, index] | sets[0, index] | sets[1, index]
    for change in sketch.changes[:count]:
        service = np.uint64(change["service"])
        change["one"] = sets[0, service] * (world.cells[one, service]["weight"] + _TINY)
        change["two"] = sets[1, service] * (world.cells[two, service]["weight"] + _TINY)
        weight_one += change["one"]
        weight_two += change["two"]
    changed = 0
    for change in sketch.changes[:count]:
        service, kept = np.uint64(change["service"]), sketch.changes[changed]
        sites, cycles = sketch.sites[service], world.services[service]["cycles"]
        kept["one"] = world.nodes[one]["cpu"] * change["one"] / (max(weight_one, _TINY) * cycles)
        kept["two"] = world.nodes[two]["cpu"] * change["two"] / (max(weight_two, _TINY) * cycles)
        kept["service"] = service
        kept["stays"] = (sets[0, service] == world.cache[one, service]) & (
            sets[1, service] == world.cache[two, service]
        )
        changed += (kept["one"] != sites[one]["rate"]) | (kept["two"] != sites[two]["rate"])
    return changed


@small
def _try(world: World, walk: Walk, sketch: Sketch, sources: int, allowed_rise: float) -> None:
    """Give the movers their proposed sets, if the cost rises by less than allowed."""
    movers, near = walk.movers, sketch.near[:sources]
    changes, rise, hope = sketch.changes[: _list_changes(world, walk, sketch)], 0.0, 0.0
    for mover in range(2 * (walk.states[0]["price"] > 0.0)):
        rise += loading_of(world, walk, movers[mover], walk.proposed[mover])
        rise -= loading_of(world, walk, movers[mover], world.cache[movers[mover]])
    for stage in range(3):  # the services that come or go; those that stay; keeping it all
        for change in changes:
            if stage == 2 or change["stays"] == (stage == 1):
                rise += _rise(world, sketch, movers, near, change, stage == 2)
            elif stage == 0:  # a queue that gets faster saves no more than it costs
                sites, about = sketch.sites[change["service"]], world.services[change["service"]]
                one, two = sites[movers[0]], sites[movers[1]]
                most = one["cost"] * (change["one"] > one["rate"])
                most += two["cost"] * (change["two"] > two["rate"])
                hope += most / (about["demand"] + _TINY)
        if stage < 2 and rise - hope * (stage == 0) >= allowed_rise:
            return
    for mover in range(2):
        copy_set(walk.proposed[mover], world.cache[movers[mover]])


@kernel
def anneal_sketch(
    worlds: Worlds, walk: Walk, sketch: Sketch, moves: int, hot: float, cold: float
) -> None:
    """Cool all of two or more nodes, from the world's caches, which alone are changed in it."""
    world, stream, movers = view(worlds, 0), walk.states[0], walk.movers
    nodes = world.head["nodes"]
    temperature, cooling = hot, (cold / hot) ** (1.0 / max(moves, 1))
    for move in range(-nodes, moves):  # the first ones bring the new sketch up to the caches
        movers[0] = move + nodes if move < 0 else below(stream, nodes)
        movers[1] = step_from(world, stream, movers[0])
        if movers[1] == movers[0]:
            movers[1] = step_from(world, stream, movers[0])
        if movers[1] == movers[0]:
            movers[1] = (movers[0] + 1) % nodes
        sources = _list_near(world, sketch, movers)
        for _ in range(1 if move < 0 else _TRIES):
            count = 0 if move < 0 else 1 + (uniform(stream) < 0.7)
            if count == 0 or change_sets(world, walk, count, True) > 0:
                for mover in range(count, 2):
                    copy_set(world.cache[movers[mover]], walk.proposed[mover])
                stream["evaluations"] += count > 0
                luck = -temperature * math.log(1.0 - uniform(stream))
                _try(world, walk, sketch, sources, luck if count > 0 else math.inf)
        temperature *= cooling if move >= 0 else 1.0
