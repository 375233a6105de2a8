"""The policies' names and options."""

from __future__ import annotations

import functools
import inspect
import json
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from baselines.policies.pipeline import Pipeline
from baselines.solvers.annealing.planner import planner
from baselines.solvers.greedy import greedy
from baselines.solvers.heuristics.best_response import best_response
from baselines.solvers.heuristics.lru_lfu import lfu, lru
from baselines.solvers.heuristics.random_placement import random_placement
from baselines.solvers.ice.paper import ice
from baselines.solvers.ice.tuned import ice_tuned
from baselines.solvers.online.fixed import from_the_past
from baselines.solvers.online.forecast import MOVES_PER_CELL, forecast
from baselines.solvers.online.hindsight import hindsight
from baselines.solvers.problem import Problem, SearchResult
from mec_env import InputError, Scenario
from mec_env.checks import Flags, choice, known_keys, number, show


def _exact(
    problem: Problem, time_limit: float = 60.0, gap: float = 1e-6, moves: int | None = None
) -> SearchResult:
    from baselines.solvers.exact.exact import exact  # HiGHS and SciPy are slow to load

    return exact(problem, time_limit, gap, moves)


def _generalist(
    problem: Problem, polish: int = 0, samples: int | None = None, weights: Any = None
) -> SearchResult:
    from baselines.agents.generalist.policy import generalist  # loads torch

    return generalist(problem, weights, polish, samples)


# Each search, and the defaults of those switches that `Search` handles for it.
_SEARCHES: dict[str, tuple[Callable[..., SearchResult], dict[str, bool]]] = {
    "ice": (ice, {"price_aware": False}),
    "ice-tuned": (ice_tuned, {"price_aware": True}),
    "greedy": (greedy, {"cooperate": False}),
    "noncooperative": (ice, {"cooperate": False, "price_aware": False}),
    "random": (random_placement, {}),
    "best-response": (best_response, {"price_aware": True}),
    "planner": (planner, {"price_aware": True}),
    "exact": (_exact, {}),
    "generalist": (_generalist, {"price_aware": True}),
    "lru": (lru, {}),
    "lfu": (lfu, {}),
    "forecast": (forecast, {"price_aware": True}),
    "hindsight": (hindsight, {"price_aware": True}),
}
_FROM_THE_PAST = ("lru", "lfu", "forecast")  # they are given the past, and never the slot
HINDSIGHT = "hindsight"  # it is given the whole trace
# Online, the share of the loading price that one slot bears; experiments/online.py tunes these.
SHARES = {"planner": 0.25, "ice-tuned": 0.5, "forecast": 0.5}
_BUDGETS = {"planner": "moves", "ice-tuned": "iterations"}  # online, they follow the size
# These decide step by step in the environment.
_PLAYERS = {"ice-online": ("omega",), "pretrained": ("samples", "weights")}
POLICIES = (*_SEARCHES, *_PLAYERS)
REFERENCES = ("ice", "ice-tuned", "noncooperative", "greedy")  # what an agent is shown beside
ONLINE_REFERENCES = ("ice", "lru", "lfu", "planner", "forecast", HINDSIGHT)


def read_value(text: str) -> Any:
    """A number, true, false or list if the text is JSON for one; otherwise the text."""
    try:
        return json.loads(text.lower() if text.lower() in ("true", "false") else text)
    except json.JSONDecodeError:
        return text


def read_pairs(pairs: Iterable[str]) -> dict[str, Any]:
    """Options from "key=value" texts."""
    options = {}
    for pair in pairs:
        key, equals, value = (part.strip() for part in pair.partition("="))
        if not key or not equals:
            raise InputError(f"{pair!r} must be written key=value")
        options[key] = read_value(value)
    return options


def read_policy(text: str, options: dict[str, Any] | None = None) -> tuple[str, dict[str, Any]]:
    """A policy's checked name and options, from "name" or "name:key=value,key=value"."""
    if not isinstance(text, str):
        raise InputError(f"policy is {show(text)}; it must be one of {', '.join(POLICIES)}")
    name, _, listed = text.partition(":")
    options = read_pairs(filter(None, listed.split(","))) | (options or {})
    if choice("policy", name, POLICIES) in _PLAYERS:
        known = list(_PLAYERS[name])
    else:
        function, switches = _SEARCHES[name]
        known = [*list(inspect.signature(function).parameters)[1:], *switches]
        known += ["fixed"] * (name not in (*_FROM_THE_PAST, HINDSIGHT))
        known += ["share"] * ("price_aware" in switches and name != HINDSIGHT)
    known_keys(f"option of {name}:", options, known)
    return name, options


class Search:
    """A search with its options, run once for each slot from the caches as they are.

    Online it is given only what `Scenario.before` holds, so it plans for the last slot's demand.

    Switches:
        price_aware: count the price of loading in what it minimises.
        share: count only this share of that price, as a service stays for more than one slot.
        fixed: on a trace, keep one placement, made in hindsight for the mean demand; online,
            made from the past.
        cooperate: schedule a placement that was made without links with them.
    """

    def __init__(self, name: str, options: dict[str, Any]) -> None:
        self.function, defaults = _SEARCHES[name]
        self.name, self.options = name, dict(options)
        share = self.options.pop("share", None)
        self.share = None if share is None else number("share", share)
        if share is not None and not self.options.setdefault("price_aware", True):
            raise InputError("share is a share of the price, which price_aware=false ignores")
        defaults = defaults | {"fixed": False}
        switches = {key: self.options.pop(key, value) for key, value in defaults.items()}
        for key, value in switches.items():
            if not isinstance(value, bool):
                raise InputError(f"{key} is {show(value)}; it must be true or false")
        self.price_aware, self.fixed = switches.get("price_aware", False), switches["fixed"]
        self.plans_alone = "cooperate" in switches
        self.scored_alone = not switches.get("cooperate", True)
        self.sees_future, self._warned = name == HINDSIGHT, False

    def loaded(self) -> Search:
        """Itself, with the weights read that it needs, so that they count in no plan's time."""
        if self.name == "generalist":
            from baselines.agents.pretrained import load_weights  # loads torch

            self.options["weights"] = load_weights(self.options.get("weights"), "graph")
        return self

    def plan(
        self, scenario: Scenario, slot: int, start: Flags, rng: np.random.Generator
    ) -> SearchResult:
        """The placement for one slot; from `hindsight`, the (slots, N, S) of all."""
        price, options = scenario.loading_price * self.price_aware, self.options
        if self.name == HINDSIGHT:
            return self.function(Problem(scenario, start, price, rng), **options)
        blind = scenario.online or (self.name in _FROM_THE_PAST and scenario.num_slots > 0)
        usual = SHARES.get(self.name, 1.0) if blind and not self.fixed else 1.0
        price *= usual if self.share is None else self.share
        if blind:
            return self._plan_blind(Problem(scenario.before(slot), start, price, rng))
        if scenario.trace is not None and self.fixed:
            if slot > 0:
                return SearchResult(start, 0)
            price /= scenario.num_slots
            scenario = scenario.with_demand(scenario.trace.mean(axis=0, dtype=np.float64))
        elif scenario.trace is not None:
            scenario = scenario.at(slot)
        return self._run(Problem(scenario, start, price, rng), options)

    def _plan_blind(self, problem: Problem) -> SearchResult:
        known = problem.scenario
        if not known.online and not self._warned:
            self._warned = True
            warnings.warn(
                f"{self.name} caches before it sees a slot, but this scenario is not online, so "
                "other policies see each slot first; for the online task say online=True",
                stacklevel=2,
            )
        budget = (
            {_BUDGETS[self.name]: MOVES_PER_CELL * known.cells} if self.name in _BUDGETS else {}
        )
        run = functools.partial(self._run, options=budget | self.options)
        if self.name in _FROM_THE_PAST:
            return run(problem)
        found = (
            from_the_past(problem, run)
            if self.fixed
            else run(problem._replace(scenario=known.at(0)))
        )
        return found._replace(bound=None)  # it would bound another slot's cost

    def _run(self, problem: Problem, options: dict[str, Any]) -> SearchResult:
        if self.plans_alone:
            problem = problem._replace(scenario=problem.scenario.replace(links="none"))
        return self.function(problem, **options)


def is_search(name: str) -> bool:
    """Whether a policy finds a whole placement at once."""
    return name in _SEARCHES


def label_of(policy: Any) -> str:
    """A policy's name in tables. It says how Greedy and Non-cooperation are scheduled."""
    if not isinstance(policy, str):
        policy = policy.model if isinstance(policy, Pipeline) else policy
        return str(getattr(policy, "__name__", type(policy).__name__))
    name, options = read_policy(policy)
    if is_search(name) and (search := Search(name, options)).plans_alone:
        return f"{policy} ({'no links' if search.scored_alone else 'with links'})"
    return policy


def is_scored_alone(policy: str) -> bool:
    """Whether a policy's placement is scheduled with no links."""
    return label_of(policy).endswith("(no links)")
