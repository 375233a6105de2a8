"""A bound for sparse networks: a price for each node's tasks of each service."""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import numpy as np

from baselines.solvers.exact.dual.dual_function import (
    MODE,
    OFFER,
    SEAT,
    SERVICE,
    SITE,
    SLOT,
    Blur,
    Market,
)
from baselines.solvers.exact.dual.lbfgs import ascend, new_climb
from baselines.solvers.exact.node_modes import SHORTFALL, Integers, Modes, can_list
from mec_env import Scenario
from mec_env.checks import Flags, Floats
from mec_env.formulas import cloud_caps, cloud_prices, overload_costs, per_task, room_of

EITHER, SERVED, OVERLOADED = range(3)  # a service's fate
# An overloaded service pays for its unserved tasks alone, so its delays are made this much smaller.
_DISCOUNT = 1e9


class Part(NamedTuple):
    """Some of the placements, a bound on them, and the prices that it came from."""

    bound: float
    keep: Flags  # (M, S) the seats that they may use
    need: Flags  # (N, S) what they all cache
    fate: Integers  # (S,)
    price: Floats  # (S, N)


def is_local(scenario: Scenario) -> bool:
    """Whether tasks are held to the links of a network in which not all nodes are linked."""
    if isinstance(scenario.links, str):
        return scenario.links == "none"
    return scenario.routing == "exact"


def market_of(scenario: Scenario, modes: Modes) -> Market:
    """The arrays of a scenario, with the cloud as one more site that reaches every node."""
    (nodes, count), links = scenario.shape, scenario.neighbours
    sites, services = np.zeros(nodes + 1, SITE), np.zeros(count, SERVICE)
    sites["room"][:-1] = room_of(scenario) * (1 + 1e-12)  # sizes are added in another order here
    sites["toll"][:-1] = scenario.lan_delay_s
    sites["first"] = np.append(links.first, len(links.members))
    sites["last"] = np.append(links.last, len(links.members) + nodes)
    edges = np.searchsorted(np.append(modes.node, nodes), np.arange(nodes + 2))
    sites["first_mode"], sites["last_mode"] = edges[:-1], edges[1:]
    services["size"], services["toll"] = scenario.service_storage_gb, cloud_prices(scenario)
    services["epsilon"] = scenario.epsilon
    records, seats = np.zeros(edges[-1], MODE), np.zeros((edges[-1], count), SEAT)
    records["scale"], records["size"][:-1] = np.append(modes.scale, 1.0), modes.size
    seats["rate"] = np.vstack([modes.rate, scenario.cloud_rate])
    seats["cap"] = np.vstack([modes.cap, cloud_caps(scenario)])
    seats["level"], seats["share"] = 1.0, 1.0
    return Market(
        sites,
        np.append(links.members, np.arange(nodes)),
        services,
        records,
        seats,
        scenario.arrivals.T.copy(),
        np.append(0.0, np.cumsum(np.sort(services["size"]))),
        np.ones(seats.shape, np.bool_),
        np.zeros(scenario.shape, np.bool_),
        np.zeros(nodes, OFFER),
        np.zeros(count + 1, SLOT),
    )


class LocalDual:
    """Bounds parts of the placements, all but those that cost `cutoff` or more."""

    def __init__(self, scenario: Scenario, modes: Modes) -> None:
        self.penalty, self.each = overload_costs(scenario), per_task(scenario)
        self.listed = can_list(scenario)  # if not, no seat stands for a placement's own
        self._open(market_of(scenario, modes), modes)

    def _open(self, market: Market, modes: Modes) -> None:
        self.market, self.modes, self.climb = market, modes, new_climb(market.arrivals.shape)
        self.portion = market.arrivals * self.each[:, None]  # of its service's demand
        self.sparsity = (self.portion > 0) / np.maximum(self.portion, 1e-30)
        self.offset, self.ceiling = 0.0, np.full(len(self.each), np.inf)  # of bounds, and prices
        self.shares = np.zeros(modes.allowed.shape)  # each seat's, in the last part that was raised

    def held(self, part: Part) -> Floats:
        """(S,) the share of each demand whose price is held down by a possible overload."""
        held = (part.price >= 0.99 * self.penalty[:, None]) & (part.fate == EITHER)[:, None]
        return np.asarray((self.portion * held).sum(axis=1))

    def whole(self, price: Floats) -> Part:
        """All placements, at one price for each service."""
        need, fate = np.zeros_like(self.market.need), np.full(len(price), EITHER)
        return Part(0.0, self.modes.allowed, need, fate, price[:, None] * (self.portion > 0))

    def raised(self, part: Part, cutoff: float, blur: float, evaluations: int) -> Part:
        """Improve a part's prices and bound, and drop the seats that would lift it to `cutoff`.

        Smoothing costs the bound about `blur`.
        """
        market, climb, services = self.market, self.climb, self.market.services
        market.keep[:-1], market.need[:] = part.keep, part.need
        overloaded = part.fate == OVERLOADED
        unit = np.where(overloaded, _DISCOUNT, 1.0)
        penalties = self.offset + self.penalty @ overloaded * (1 - 1 / _DISCOUNT)
        mean = np.maximum((part.price * self.portion).sum(axis=1), 1e-6 * blur)
        width = np.minimum(10 * blur / len(mean), mean / 2)
        services["weight"], services["width"] = self.each / unit, width * unit
        ceiling = self.penalty * np.where(part.fate == SERVED, 1e6, unit)
        services["ceiling"] = np.minimum(ceiling, self.ceiling)
        climb.price[:] = part.price * unit[:, None]
        climb.stride[:] = self.sparsity * (width * unit**2)[:, None]
        softness = blur / len(part.need)
        enough = cutoff - penalties
        smooth = ascend(market, climb, Blur(softness, 10 * softness), evaluations, enough)
        self.shares = market.seats["share"][:-1].copy()
        price = climb.price / unit[:, None]

        window = enough - smooth if smooth < enough else 0.0  # smoothing only lowers the bound
        if window * len(part.need) >= 3 * cutoff:  # nearly every set would be searched, and kept
            window = 0.0
        bound = penalties + ascend(market, climb, Blur(0.0, window), 1, -math.inf)
        if bound == math.inf:
            return part._replace(bound=bound)
        gain = market.sites["gain"]
        bound -= SHORTFALL * (price.max(axis=1).sum() + gain.sum())
        surcharge = np.minimum(gain[self.modes.node, None] - market.seats["best"][:-1], window)
        keep = part.keep & ~((bound + surcharge >= cutoff) & self.listed)
        return Part(max(part.bound, float(bound)), keep, part.need, part.fate, price)

    def settled(self, part: Part, cutoff: float, deadline: float = math.inf) -> Part:
        """Raise a part from rough prices, with less and less smoothing."""
        blur = 0.03 * float((part.price * self.portion).sum()) + 1e-100
        for _ in range(16):
            part = self.raised(part, cutoff, blur, 200)
            sharp = blur < 0.01 * min(cutoff - part.bound, part.bound)
            if sharp or part.bound >= cutoff or time.monotonic() >= deadline:
                break
            blur /= 3
        return part
