"""Annealing on a sparse network, where a move costs what it touches.

Most moves are refused by a bound, before any flow is repaired. At any prices of the queues, a
service costs at least what its tasks would pay at their cheapest choices, less the queues' profits.
"""

from __future__ import annotations

import math

import numpy as np

from baselines.solvers.annealing import incremental_flow as trees
from baselines.solvers.annealing.incremental_flow import (
    Forest,
    disturb,
    end_trial,
    load_at,
    repair,
    take_rate,
    toll,
)
from baselines.solvers.annealing.moves import propose_among
from baselines.solvers.search_state import Walk, assign_proposed
from mec_env import Scenario, Schedule
from mec_env.checks import Floats
from mec_env.compiled import (
    Array,
    World,
    Worlds,
    assign,
    copy_set,
    helper,
    kernel,
    small,
    uniform,
    view,
)
from mec_env.formulas import cloud_prices, overload_costs

_PATIENCE = 2_000  # trees that one move may solve for one service


def own_lists(worlds: Worlds) -> Worlds:
    """The same world with a list of neighbours for each node, where a group's nodes share one."""
    nodes = worlds.nodes.copy()
    lists = [worlds.links[0, first:last] for first, last in nodes[["first", "last"]][0].tolist()]
    nodes["last"] = np.cumsum(sizes := [len(members) for members in lists])
    nodes["first"] = nodes["last"] - sizes
    return worlds._replace(nodes=nodes, links=np.concatenate(lists)[None], exact=True)


def new_forest(worlds: Worlds) -> Forest:
    """Room for the flows of a world whose nodes have their own lists."""
    (nodes, services), members = worlds.cache[0].shape, worlds.links[0]
    owners = np.repeat(np.arange(nodes), worlds.nodes["last"][0] - worlds.nodes["first"][0])
    return Forest(
        spots=np.zeros((2, services, nodes), trees.SPOT),
        flows=np.zeros((2, services, len(members))),
        totals=np.zeros((2, services), trees.TOTAL),
        mirror=np.lexsort((owners, members)),
        vertices=np.zeros(2 * nodes, trees.VERTEX),
        order=np.zeros(2 * nodes, np.int64),
        stack=np.zeros(2 * nodes, np.int64),
        journal=np.zeros(services * nodes, np.int64),
        books=np.zeros(1, trees.BOOKS),
    )


def cloud_marginals(scenario: Scenario, loads: Floats) -> Floats:
    """(S,) what one more task to the cloud would cost, at some loads."""
    spare = np.maximum(scenario.cloud_rate - loads, scenario.epsilon)
    return np.asarray(cloud_prices(scenario) + scenario.cloud_rate / spare**2)


def plant(worlds: Worlds, walk: Walk, forest: Forest, result: Schedule) -> None:
    """Route the world's placement afresh, with the cloud's prices in its schedule."""
    totals = forest.totals[0]
    totals[:], forest.spots[0], forest.flows[0] = 0, 0, -1.0
    totals["overload"] = overload_costs(result.scenario)
    totals["cloud_price"] = cloud_marginals(result.scenario, result.cloud_load)
    _plant(worlds, walk, forest)


@kernel
def _plant(worlds: Worlds, walk: Walk, forest: Forest) -> None:
    world, state = view(worlds, 0), walk.states[0]
    state["cost"] = state["loading"]
    for service in range(len(world.services)):
        end_trial(world, forest, True)
        for node in range(world.head["nodes"]):
            take_rate(world, forest, service, node)
            if world.cells[node, service]["arrival"] > 0.0:
                disturb(forest, node)
        state["cost"] += repair(world, forest, service, _PATIENCE * world.head["nodes"])
    end_trial(world, forest, True)


@small
def _profit(world: World, rate: float, price: float) -> float:
    if rate <= world.head["epsilon"]:
        return 0.0
    load = load_at(world, rate, price)
    return price * load - load / (rate - load)


@small
def _likely_price(world: World, forest: Forest, service: int, node: int) -> float:
    """A guess at what a queue will ask at its new rate: to keep its load, or to take a new one."""
    spots, rate = forest.spots[0, service], world.cells[node, service]["rate"]
    if rate <= world.head["epsilon"]:
        return math.inf
    load, dearest = spots[node]["load"], 0.0
    for source in world.links[world.nodes[node]["first"] : world.nodes[node]["last"]]:
        dearest = max(dearest, spots[source]["bill"] - toll(world, source, node))
        if spots[node]["price"] == math.inf:
            load += 0.6 * world.cells[source, service]["arrival"]
    price = rate / max(rate - load, 0.1 * rate) ** 2
    return float(min(price, dearest) if spots[node]["price"] == math.inf else price)


@helper
def _least_rise(world: World, walk: Walk, forest: Forest, service: int, count: int) -> float:
    """A bound under the rise in a service's cost, now that the movers have new rates."""
    spots, total, rise = forest.spots[0, service], forest.totals[0, service], 0.0
    if total["cost"] >= total["overload"] or world.services[service]["demand"] == 0.0:
        return -float(total["cost"])
    asked = forest.spots[1, service]  # not yet in use in this trial
    for node in walk.movers[:count]:
        spot, rate = spots[node], world.cells[node, service]["rate"]
        asked[node]["price"] = spot["price"]
        if rate != spot["rate"]:
            spot["price"] = _likely_price(world, forest, service, node)
            rise += _profit(world, spot["rate"], asked[node]["price"])
            rise -= _profit(world, rate, spot["price"])
    forest.books[0]["walks"] += 1
    for node in walk.movers[:count]:
        if spots[node]["price"] == asked[node]["price"]:
            continue
        for source in world.links[world.nodes[node]["first"] : world.nodes[node]["last"]]:
            if forest.vertices[source]["walked_in"] != forest.books[0]["walks"]:
                forest.vertices[source]["walked_in"] = forest.books[0]["walks"]
                bill, here = total["cloud_price"], world.nodes[source]
                for queue in world.links[here["first"] : here["last"]]:
                    bill = min(bill, spots[queue]["price"] + toll(world, source, queue))
                rise += world.cells[source, service]["arrival"] * (bill - spots[source]["bill"])
    for node in walk.movers[:count]:
        spots[node]["price"] = asked[node]["price"]
    return float(rise / world.services[service]["demand"])


@helper
def _try(world: World, walk: Walk, forest: Forest, count: int, allowed_rise: float) -> None:
    """As `try_move`. Each service's bound is replaced by its true rise, while there is hope."""
    state, loading, services = walk.states[0], assign_proposed(world, walk, count), world.services
    rise, bounds = loading - state["loading"], forest.totals[1]
    for service in range(len(services)):
        if services[service]["dirty"]:
            bounds[service]["cost"] = _least_rise(world, walk, forest, service, count)
            rise += bounds[service]["cost"]
    state["evaluations"] += 1
    for service in range(len(services)):
        if services[service]["dirty"] and rise < allowed_rise:
            rise -= bounds[service]["cost"] + forest.totals[0, service]["cost"]
            for node in walk.movers[:count]:
                if world.cells[node, service]["rate"] != forest.spots[0, service, node]["rate"]:
                    take_rate(world, forest, service, node)
            rise += repair(world, forest, service, _PATIENCE)
    end_trial(world, forest, rise < allowed_rise)
    if rise < allowed_rise:
        state["cost"], state["loading"] = state["cost"] + rise, loading
    else:
        for index in range(count):
            assign(world, walk.movers[index], walk.previous[index])
    for service in range(len(services)):
        services[service]["dirty"] = False


@kernel
def anneal_region(
    worlds: Worlds,
    walk: Walk,
    forest: Forest,
    region: Array,
    inside: Array,
    moves: int,
    hot: float,
    cold: float,
) -> None:
    """Cool the nodes of a region, which `inside` flags, and leave them at the best that was seen.

    The best is looked for once in every sweep, so that copying it costs a move no more than a set.
    """
    world, state = view(worlds, 0), walk.states[0]
    temperature, cooling = hot, (cold / hot) ** (1.0 / max(moves, 1))
    state["best_cost"] = math.inf
    for move in range(moves + 1 + len(region)):  # the last ones lead back to the best
        looks = move == moves or (move < moves and move % len(region) == 0)
        if looks and state["cost"] < state["best_cost"]:
            state["best_cost"] = state["cost"]
            for node in region:
                copy_set(world.cache[node], walk.best[node])
        count, allowed_rise = 1, math.inf
        if move < moves:
            count = propose_among(world, walk, region, inside)
            allowed_rise = -temperature * math.log(1.0 - uniform(state))
            temperature *= cooling
        elif move == moves:
            count = 0
        else:
            walk.movers[0] = region[move - moves - 1]
            copy_set(walk.best[walk.movers[0]], walk.proposed[0])
        if count > 0:
            _try(world, walk, forest, count, allowed_rise)
