"""The state of a search that walks from placement to placement."""

from __future__ import annotations

from typing import NamedTuple

from mec_env.compiled import (
    Array,
    World,
    assign,
    commit,
    copy_set,
    helper,
    record,
    resolve,
    rollback,
    small,
)

# cost: the objective plus `price` for each GB that is not in the starting placement.
STATE = record(floats="price loading cost best_cost", integers="evaluations", words="random")
MOST_NODES = 3  # that one move changes


class Walk(NamedTuple):
    """Beside the world's current placement: the first and the best, and the move being tried."""

    states: Array  # (1,) STATE
    start: Array  # (N, S) bool
    best: Array  # (N, S) bool
    movers: Array  # (MOST_NODES,) distinct nodes
    proposed: Array  # (MOST_NODES, S) their new sets
    previous: Array  # (MOST_NODES, S) scratch


@small
def loading_of(world: World, walk: Walk, node: int, chosen: Array) -> float:
    """What loading a set at a node costs."""
    gigabytes = 0.0
    for service in range(len(chosen)):
        gigabytes += world.services[service]["size"] * (chosen[service] > walk.start[node, service])
    return float(walk.states[0]["price"] * gigabytes)


@small
def assign_proposed(world: World, walk: Walk, count: int) -> float:
    """Give the first `count` movers their proposed sets. Returns what all loading then costs."""
    state = walk.states[0]
    loading = state["loading"]
    for index in range(count):
        node = walk.movers[index]
        copy_set(world.cache[node], walk.previous[index])
        if state["price"] > 0.0:
            loading += loading_of(world, walk, node, walk.proposed[index])
            loading -= loading_of(world, walk, node, walk.previous[index])
        assign(world, node, walk.proposed[index])
    return float(loading)


@helper
def try_move(world: World, walk: Walk, count: int, allowed_rise: float) -> None:
    """Give the first `count` movers their proposed sets, if the cost rises by less than allowed."""
    state, loading = walk.states[0], assign_proposed(world, walk, count)
    objective = resolve(world)
    state["evaluations"] += 1
    if objective + loading - state["cost"] < allowed_rise:
        commit(world, objective)
        state["cost"], state["loading"] = objective + loading, loading
        if state["cost"] < state["best_cost"]:
            state["best_cost"] = state["cost"]
            for node in range(len(walk.best)):
                copy_set(world.cache[node], walk.best[node])
    else:
        for index in range(count):
            assign(world, walk.movers[index], walk.previous[index])
        rollback(world)
