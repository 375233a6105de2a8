"""Water-filling: share a demand among M/M/1 queues so that their marginal costs are level.

A pipe with service rate mu and load x costs x / (mu - x) + delay * max(x - own, 0). The cloud is a
pipe too: its `own` is 0 and its `delay` is the price of outsourcing a task.
"""

from __future__ import annotations

import math
from typing import Any

from mec_env.kernels.jit import helper, small
from mec_env.kernels.layout import Array, Record

TOLERANCE = 1e-10  # of the demand, on the sum of loads
FITS = 1.0 - 1e-12  # a demand fits when this much of it does


@small
def set_pipe(pipe: Record, node: Any, rate: float, own: float, cap: float, delay: float) -> None:
    """Describe one queue."""
    pipe["node"] = node
    pipe["rate"] = rate
    pipe["root"] = math.sqrt(rate)
    pipe["own"] = own
    pipe["cap"] = cap
    pipe["delay"] = delay


@small
def _inverse_root(value: float) -> float:
    return math.sqrt(value) * (1.0 / value)  # the processor overlaps these two; not so sqrt(1 / x)


@small
def _pour(pipes: Array, level: float) -> tuple[float, float, float]:
    """Set each load for a level. Returns their sum, its slope, and slope times delay, summed.

    mu / (mu - x)^2 = level gives x = mu - sqrt(mu / level) below `own`, and the same with
    level - delay above it. Taking the middle of those two and `own` needs no thresholds, so it
    stays right when `own` is above mu.
    """
    near = _inverse_root(level)
    near_slope = 0.5 * near * near * near
    total = slope = weighted = 0.0
    for index in range(len(pipes)):
        pipe = pipes[index]
        far = _inverse_root(max(level - pipe["delay"], 1e-100))
        local = pipe["rate"] - pipe["root"] * near
        imported = pipe["rate"] - pipe["root"] * far
        load = min(max(max(min(local, pipe["own"]), imported), 0.0), pipe["cap"])
        far_part = 0.5 * pipe["root"] * far * (far * far) * (load == imported)
        near_part = pipe["root"] * near_slope * (load == local) * (load != imported)
        pipe["load"] = load
        total += load
        slope += far_part + near_part
        weighted += far_part * pipe["delay"]
    return total, slope, weighted


@small
def _marginal(pipe: Record, load: float) -> float:
    """An upper limit of the level at which a pipe takes `load`."""
    return float(pipe["rate"] / (pipe["rate"] - load) ** 2 + pipe["delay"])


@helper
def fill(pipes: Array, demand: float, level: float) -> tuple[float, float]:
    """Load the pipes with `demand`, starting the search at `level` (0: no guess).

    Returns the level and the excess of the loads over the demand, which is within the tolerance.
    If the demand does not fit, the level is infinite and every pipe is at its cap.
    """
    capacity = 0.0
    for index in range(len(pipes)):
        pipes[index]["load"] = pipes[index]["cap"]
        capacity += pipes[index]["cap"]
    if capacity < demand * FITS:
        return math.inf, capacity - demand
    last = pipes[len(pipes) - 1]
    if len(pipes) == 1:
        last["load"] = min(demand, last["cap"])
        return _marginal(last, last["load"]), last["load"] - demand
    if not 0.0 < level < math.inf:
        level = _marginal(pipes[0], pipes[0]["cap"] * min(demand / capacity, 0.9))

    low, high, iteration = 0.0, math.inf, 0
    while True:
        total, slope, weighted = _pour(pipes, level)
        excess = total - demand
        # The excess must also be small beside the spare rates of the pipes that are moving. Where
        # none is, the next task may cost far more, so only rounding is let pass.
        close = min(TOLERANCE * demand, 1e-5 * slope * level)
        if abs(excess) <= (close if slope > 0.0 else 2.0 * (1.0 - FITS) * demand):
            return level, excess
        low, high = (low, level) if excess > 0.0 else (level, high)
        if low >= high * (1.0 - 1e-15):
            break
        # Newton's step in (level - shift)^(-1/2), where shift is the mean delay of the pipes that
        # are moving: the loads are almost linear in that variable.
        shift, reach = weighted / slope, 2.0 * (slope * level - weighted)
        ratio = reach / (reach + excess)
        guess = shift + (level - shift) * (ratio * ratio) if ratio > 0.0 else math.inf
        # At most the level at which the last pipe (the cloud) would take the whole shortfall.
        spill = last["load"] - excess
        bounded = (excess < 0.0) & (spill <= last["cap"])
        guess = min(guess, _marginal(last, spill) if bounded else math.inf)
        iteration += 1
        if (low < guess) & (guess < high) & ((iteration < 10) | (iteration % 2 == 0)):
            level = guess
        elif high == math.inf:
            level = 4.0 * low
        else:
            level = math.sqrt(low * high) if low > 0.0 else 0.5 * high
            if not low < level < high:
                break

    # No double lies between the two levels, and a tiny demand falls between their loads.
    below = _pour(pipes, max(low, 1e-100))[0]
    for index in range(len(pipes)):
        pipes[index]["lower"] = pipes[index]["load"]
    part = (demand - below) / (_pour(pipes, high)[0] - below)
    for index in range(len(pipes)):
        pipe = pipes[index]
        pipe["load"] = pipe["lower"] + part * (pipe["load"] - pipe["lower"])
    return high, 0.0
