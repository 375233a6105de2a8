"""The policies' names and options."""

from __future__ import annotations

import inspect
import json
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from baselines.ice.paper import ice
from baselines.ice.tuned import ice_tuned
from baselines.planner.anneal import planner
from baselines.policies.pipeline import Pipeline
from baselines.search.problem import Found, Problem
from baselines.simple.static import best_response, greedy, random_placement
from mec_env import InputError, Scenario
from mec_env.checks import Flags, choice, known_keys, show


def _exact(
    problem: Problem, time_limit: float = 60.0, gap: float = 1e-6, moves: int | None = None
) -> Found:
    from baselines.optimum.exact import exact  # HiGHS and SciPy are slow to load

    return exact(problem, time_limit, gap, moves)


# Each search, and the defaults of those switches that `Search` handles for it.
_SEARCHES: dict[str, tuple[Callable[..., Found], dict[str, bool]]] = {
    "ice": (ice, {"price_aware": False}),
    "ice-tuned": (ice_tuned, {"price_aware": True}),
    "greedy": (greedy, {"cooperate": False}),
    "noncooperative": (ice, {"cooperate": False, "price_aware": False}),
    "random": (random_placement, {}),
    "best-response": (best_response, {"price_aware": True}),
    "planner": (planner, {"price_aware": True}),
    "exact": (_exact, {}),
}
# These decide step by step in the environment.
_PLAYERS = {"ice-online": ("omega",), "pretrained": ("samples", "weights")}
POLICIES = (*_SEARCHES, *_PLAYERS)
REFERENCES = ("ice", "ice-tuned", "noncooperative", "greedy")  # what an agent is shown beside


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
        known = [*list(inspect.signature(function).parameters)[1:], *switches, "fixed"]
    known_keys(f"option of {name}:", options, known)
    return name, options


class Search:
    """A search with its options, run once for each slot from the caches as they are.

    Switches:
        price_aware: count the price of loading in what it minimises.
        fixed: on a trace, keep one placement, made in hindsight for the mean demand.
        cooperate: schedule a placement that was made without links with them.
    """

    def __init__(self, name: str, options: dict[str, Any]) -> None:
        self.function, defaults = _SEARCHES[name]
        self.options = dict(options)
        defaults = defaults | {"fixed": False}
        switches = {key: self.options.pop(key, value) for key, value in defaults.items()}
        for key, value in switches.items():
            if not isinstance(value, bool):
                raise InputError(f"{key} is {show(value)}; it must be true or false")
        self.price_aware, self.fixed = switches.get("price_aware", False), switches["fixed"]
        self.plans_alone = "cooperate" in switches
        self.scored_alone = not switches.get("cooperate", True)

    def plan(self, scenario: Scenario, slot: int, start: Flags, rng: np.random.Generator) -> Found:
        """The placement for one slot."""
        price = scenario.loading_price * self.price_aware
        if scenario.trace is not None and self.fixed:
            if slot > 0:
                return Found(start, 0)
            price /= scenario.num_slots
            scenario = scenario.with_demand(scenario.trace.mean(axis=0, dtype=np.float64))
        elif scenario.trace is not None:
            scenario = scenario.at(slot)
        if self.plans_alone:
            scenario = scenario.replace(links="none")
        return self.function(Problem(scenario, start, price, rng), **self.options)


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
