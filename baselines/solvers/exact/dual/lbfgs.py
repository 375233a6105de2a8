"""Raising a market's smoothed bound by L-BFGS.

It is compiled because a tree calls it thousands of times, and a step of SciPy's costs several
evaluations of a small market.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from baselines.solvers.exact.dual.dual_function import Blur, Market, evaluate
from mec_env.compiled import Array, helper, kernel

_MEMORY = 8


class Climb(NamedTuple):
    """The ascent's arrays."""

    price: Array  # (S, N) where it starts, and where it ends
    trial: Array  # (S, N)
    unmet: Array  # (S, N) the slope at `trial`
    slope: Array  # (S, N) at `price`
    stride: Array  # (S, N) a guess at one over the curvature
    direction: Array  # (S, N)
    steps: Array  # (_MEMORY, S, N) the last changes of price
    drops: Array  # (_MEMORY, S, N) and of slope, negated
    products: Array  # (_MEMORY, 2) each step times its drop, and scratch


def new_climb(shape: tuple[int, ...]) -> Climb:
    """The arrays for prices of some shape."""
    shapes = *[shape] * 6, *[(_MEMORY, *shape)] * 2, (_MEMORY, 2)
    return Climb._make(map(np.zeros, shapes))


@helper
def _dot(one: Array, two: Array) -> float:
    total = 0.0
    for index in range(one.size):
        total += one.flat[index] * two.flat[index]
    return total


@helper
def _mix(into: Array, one: Array, factor: float, two: Array) -> None:
    for index in range(into.size):
        into.flat[index] = one.flat[index] + factor * two.flat[index]


@helper
def _aim(climb: Climb, stored: int, scale: float) -> None:
    """The two-loop recursion."""
    direction, products = climb.direction, climb.products
    _mix(direction, climb.slope, 0.0, climb.slope)
    for age in range(min(stored, _MEMORY)):
        at = (stored - 1 - age) % _MEMORY
        products[at, 1] = _dot(climb.steps[at], direction) / products[at, 0]
        _mix(direction, direction, -products[at, 1], climb.drops[at])
    for index in range(direction.size):
        direction.flat[index] *= scale * climb.stride.flat[index]
    for age in range(min(stored, _MEMORY) - 1, -1, -1):
        at = (stored - 1 - age) % _MEMORY
        factor = products[at, 1] - _dot(climb.drops[at], direction) / products[at, 0]
        _mix(direction, direction, factor, climb.steps[at])
    for index in range(direction.size):
        direction.flat[index] *= climb.slope.flat[index] != 0.0


@helper
def _try(market: Market, climb: Climb, length: float, blur: Blur) -> float:
    """Evaluate a step, held within the prices' limits. A price at its limit has no slope."""
    trial, unmet = climb.trial, climb.unmet
    for service, record in enumerate(market.services):
        for node in range(trial.shape[1]):
            step = length * climb.direction[service, node] if length else 0.0
            price = climb.price[service, node] + step
            trial[service, node] = min(price, record["ceiling"]) if price > 0.0 else 0.0
    value = evaluate(market, trial, unmet, blur)
    for service, record in enumerate(market.services):
        for node in range(trial.shape[1]):
            if trial[service, node] == (record["ceiling"] if unmet[service, node] > 0.0 else 0.0):
                unmet[service, node] = 0.0
    return value


@kernel
def ascend(market: Market, climb: Climb, blur: Blur, evaluations: int, enough: float) -> float:
    """Move `climb.price` uphill until the value is `enough`. Returns the value there."""
    value, rise, scale, stored = -math.inf, 0.0, 1.0, 0
    length, short, long = 0.0, 0.0, math.inf
    for _ in range(evaluations):
        reached = _try(market, climb, length, blur)
        steep = long == math.inf and _dot(climb.unmet, climb.direction) > 0.9 * rise
        if length > 0.0 and not reached > value + 1e-4 * length * rise:  # Wolfe's two conditions
            long = length
        elif length > 0.0 and steep and reached < enough:
            short = length
        else:
            at = stored % _MEMORY
            if length > 0.0:
                _mix(climb.steps[at], climb.trial, -1.0, climb.price)
                _mix(climb.drops[at], climb.slope, -1.0, climb.unmet)
                climb.products[at, 0], bend = _dot(climb.steps[at], climb.drops[at]), 0.0
                for index in range(climb.stride.size):
                    climb.drops[at].flat[index] *= climb.steps[at].flat[index] != 0.0
                    bend += climb.stride.flat[index] * climb.drops[at].flat[index] ** 2
                curved = climb.products[at, 0] > 0.0 and bend > 0.0
                scale, stored = (climb.products[at, 0] / bend, stored + 1) if curved else (scale, 0)
            _mix(climb.price, climb.trial, 0.0, climb.trial)
            _mix(climb.slope, climb.unmet, 0.0, climb.unmet)
            value = reached
            if not value < enough:
                break
            _aim(climb, stored, scale)
            rise, length, short, long = _dot(climb.slope, climb.direction), 1.0, 0.0, math.inf
            if not 1e-12 * abs(value) < rise < math.inf:
                break
            continue
        length = 4.0 * length if long == math.inf else short + 0.3 * (long - short)
        if long - short < 1e-6:
            if stored == 0:
                break
            value, stored, length = -math.inf, 0, 0.0
    return value
