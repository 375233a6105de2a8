"""The one implementation of reset and step. Every form of the environment calls it."""

from __future__ import annotations

import math
from typing import NamedTuple

from mec_env.kernels.draw import draw
from mec_env.kernels.history import guess_demand, recall, remember
from mec_env.kernels.jit import helper, kernel, pasted, small
from mec_env.kernels.layout import Array, Record, World, Worlds, record, view
from mec_env.kernels.observe import Sight, list_sizes, note_demand, note_set, observe, write_mask
from mec_env.kernels.placement import assign, commit, prepare, resolve, summary, trim
from mec_env.kernels.streams import INCREMENT, below, mix

RULES = record(
    integers="horizon slots",  # 0: two rounds, or the whole trace
    flags="improvement random_order",
)
# The columns of a report; the flags come last.
REWARD, OBJECTIVE, RESPONSE_TIME, OUTSOURCED, LOADING, TOTAL, FEASIBLE, TRIMMED, DONE = range(9)
REPORT_WIDTH = 9


class Episodes(NamedTuple):
    """What a batch of B environments needs beside its worlds."""

    rules: Array  # (B,) RULES
    recipes: Array  # (B,) RECIPE, for worlds whose head says "drawn"
    traces: Array  # (B or 1, slots, N, S) float32
    past: Array  # (B, N, S, 2, history) float32: own and nearby demand, the latest first
    sizes: Array  # (B, 2**S) the GB of each set, or (B, 0) if the masks are of single services
    wanted: Array  # (B, S) float32, in: over 0 for each service of the acting node's new set
    chosen: Array  # (B, S) that set, trimmed
    masks: Array  # (B, 2**S or 2S) out
    reports: Array  # (B, REPORT_WIDTH) out
    tastes: Array  # (B, S) TASTE
    steady: Array  # these four are the fields of `Sight`, with a batch axis in front
    held: Array
    sums: Array
    ahead: Array


@pasted
def _sight(episodes: Episodes, row: int) -> Sight:
    return Sight(episodes.steady[row], episodes.held[row], episodes.sums[row], episodes.ahead[row])


@helper
def _load_slot(world: World, episodes: Episodes, row: int) -> None:
    """Reveal the next slot, and mark every service to be solved.

    An online episode starts with the slots before its first, the oldest first. This is the only
    place where a trace is read, and it reads no slot from `seen` on.
    """
    head, past = world.head, episodes.past[row]
    recalls = head["online"] and head["restart"]
    last = head["seen"] + (not recalls)
    count = max(min(last, max(past.shape[3], 2)), 1) if recalls else 1
    for lag in range(count - 1, -1, -1):
        head["seen"] = last - lag
        if head["seen"] == 0:
            guess_demand(world)
        elif head["slots"] > 0:
            arrivals = episodes.traces[min(row, len(episodes.traces) - 1), head["seen"] - 1]
            for node in range(head["nodes"]):
                for service in range(len(world.services)):
                    world.cells[node, service]["arrival"] = arrivals[node, service]
        prepare(world)
        for node in range(head["nodes"]):
            assign(world, node, world.cache[node])
        note_demand(world, _sight(episodes, row), head["restart"] or head["seen"] == 1)
        if past.shape[3] > 0:
            remember(world, past, lag, not recalls)
        head["restart"] = False


@small
def _next_turn(world: World, rules: Record) -> None:
    """Name the acting node; at the start of a round, settle the order first."""
    head, nodes = world.head, world.nodes
    turn = head["time"] % head["nodes"]
    if turn == 0:
        for node in range(head["nodes"]):
            other = below(head, node + 1) if rules["random_order"] else node
            nodes[node]["turn"] = nodes[other]["turn"]
            nodes[other]["turn"] = node
            nodes[node]["waiting"] = True
    head["node"] = nodes[turn]["turn"]
    nodes[head["node"]]["waiting"] = False


@helper
def _restart(world: World, episodes: Episodes, row: int) -> None:
    head, rules = world.head, episodes.rules[row]
    if head["drawn"]:
        draw(world, episodes.recipes[row], episodes.tastes[row], episodes.traces[row])
    else:
        head["instances"] += INCREMENT
        head["random"] = mix(head["instances"])
    slots = head["trace_slots"]
    head["slots"] = min(rules["slots"], slots) if rules["slots"] > 0 else slots
    head["first_slot"] = below(head, slots - head["slots"] + 1)
    head["seen"] = head["past_slots"] + head["first_slot"]
    rounds = head["slots"] if slots > 0 else 2
    head["horizon"] = rules["horizon"] if rules["horizon"] > 0 else rounds * head["nodes"]
    head["time"] = head["slot"] = 0
    head["done"], head["restart"] = False, True  # until its demand is loaded
    for node in range(head["nodes"]):
        for service in range(len(world.services)):
            world.cache[node, service] = False
    head["loaded"] = head["closed_cost"] = 0.0
    if episodes.sizes.shape[1] > 0:
        list_sizes(world, episodes.sizes[row])


@small
def _report(world: World, report: Array, reward: float, trimmed: bool, loading: float) -> None:
    head = world.head
    report[REWARD] = reward
    report[OBJECTIVE] = head["objective"]
    report[RESPONSE_TIME], report[OUTSOURCED], report[FEASIBLE] = summary(world)
    report[TRIMMED] = trimmed
    report[LOADING] = loading
    report[TOTAL] = head["closed_cost"] + (0.0 if head["online"] else head["running_cost"])
    report[DONE] = head["done"]


@small
def _act(world: World, episodes: Episodes, row: int) -> tuple[bool, float]:
    """Give the acting node its set. Returns whether that was trimmed, and the cost of loading."""
    node, chosen = world.head["node"], episodes.chosen[row]
    trimmed = trim(world, node, episodes.wanted[row], chosen)
    gigabytes = 0.0
    for service in range(len(chosen)):
        gigabytes += world.services[service]["size"] * (
            chosen[service] > world.cache[node, service]
        )
    assign(world, node, chosen)
    note_set(world, _sight(episodes, row), node)
    return trimmed, world.head["loading_price"] * gigabytes


@small
def _charge(head: Record, rules: Record, loading: float, revealed: bool) -> float:
    """Count a step and its cost. Returns the reward.

    A slot costs its objective plus its loading. Each slot's "improvement" rewards sum to
    log(first objective / that cost): measured from the slot's own start, they would pay an agent
    for leaving caches that the next demand makes expensive. Online, the objective is charged only
    at the step that has `revealed` its demand.
    """
    before = head["running_cost"]
    head["loaded"] += loading
    after = head["running_cost"] = head["objective"] + head["loaded"]
    head["time"] += 1
    head["done"] = head["time"] == head["horizon"]
    charged = loading + (head["objective"] if revealed or not head["online"] else 0.0)
    if head["online"]:
        head["closed_cost"] += charged
    if rules["improvement"]:
        return math.log(before / after) if before > 0.0 and after > 0.0 else 0.0
    return float(0.0 - charged if head["online"] else -charged)


@kernel
def advance(worlds: Worlds, episodes: Episodes, observations: Array, start: int, stop: int) -> None:
    """Step rows `start` to `stop`, or restart those that are marked or have ended; then observe.

    The scheduler, which is most of the code, is copied into each place that calls it. So there is
    one such place, and a loop serves the step that also ends a slot.
    Online, that step loads its own slot, which stays in the world for the next round to see.
    """
    for row in range(start, stop):
        world, rules = view(worlds, row), episodes.rules[row]
        head, reward, trimmed, loading = world.head, 0.0, False, 0.0
        new_slot, reveals = head["restart"] or head["done"], False
        if new_slot:
            _restart(world, episodes, row)
        else:
            trimmed, loading = _act(world, episodes, row)
            reveals = head["online"] and (head["time"] + 1) % head["nodes"] == 0
        while True:
            if new_slot or reveals:
                _load_slot(world, episodes, row)
            commit(world, resolve(world))
            if not new_slot:
                reward = _charge(head, rules, loading, reveals)
            elif head["time"] == 0:
                head["first_objective"] = head["running_cost"] = head["objective"]
            else:
                break
            _report(world, episodes.reports[row], reward, trimmed, loading)
            if new_slot or head["done"] or head["slots"] == 0 or head["time"] % head["nodes"] > 0:
                break
            head["closed_cost"] += 0.0 if reveals else head["running_cost"]
            head["loaded"], head["running_cost"] = 0.0, head["first_objective"]
            head["slot"] += 1
            if reveals:
                break
            new_slot = True
        _next_turn(world, rules)
        observe(world, _sight(episodes, row), observations[row - start])
        if episodes.past.shape[4] > 0:
            recall(world, episodes.past[row], observations[row - start])
        write_mask(world, head["node"], episodes.sizes[row], episodes.masks[row])


@kernel
def look(
    worlds: Worlds, episodes: Episodes, row: int, first: int, observations: Array, masks: Array
) -> None:
    """What the nodes from `first` on would see in a row, each as if it were the next to act."""
    world = view(worlds, row)
    head = world.head
    acting = head["node"]
    world.nodes[acting]["waiting"] = True
    for index in range(len(observations)):
        head["node"] = first + index
        observe(world, _sight(episodes, row), observations[index])
        if episodes.past.shape[4] > 0:
            recall(world, episodes.past[row], observations[index])
        write_mask(world, first + index, episodes.sizes[row], masks[index])
    head["node"], world.nodes[acting]["waiting"] = acting, False
