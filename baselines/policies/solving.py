"""Running any policy on one scenario."""

from __future__ import annotations

import dataclasses
import inspect
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from baselines.episodes import actor_of, environment_for, play
from baselines.policies.catalogue import Search, is_search, read_policy
from baselines.policies.models import as_trained
from baselines.policies.pipeline import Pipeline
from baselines.policies.players import best_rollout, make_policy
from baselines.solution import Solution, score
from mec_env import InputError, Scenario, ScenarioLike, as_scenario
from mec_env.checks import seeded, show


@dataclasses.dataclass(frozen=True)
class Entrant:
    """A policy with its keyword options for `solve`."""

    policy: Any
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)


def solve(policy: Any, scenario: ScenarioLike, seed: int | None = 0, **options: Any) -> Solution:
    """Run a policy on a scenario, and score its placement.

    `policy` is one of:
        a name from `POLICIES`, with its options as keywords or as "name:key=value";
        an SB3 model, or a function `(observation, mask) -> action`, which plays one episode; the
            options are then the environment's, such as `horizon`;
        a `Pipeline`: a model behind your own wrappers; or a run's `entrant()`;
        a function whose one parameter is named `scenario`, and which returns a placement.

    The scenario says whether the task is online, unless `online=` does. Online, such a function is
    called for each slot, with `scenario.before(slot)`.
    """
    if isinstance(policy, Entrant):
        policy, options = policy.policy, {**policy.options, **options}
    scenario, rng, began = as_scenario(scenario), seeded(seed), time.perf_counter()
    if "online" in options:
        scenario = scenario.replace(online=options.pop("online"))
    extra: dict[str, Any] = {}
    if isinstance(policy, str):
        name, options = read_policy(policy, options)
        if is_search(name):
            return _search(Search(name, options).loaded(), scenario, rng)
        if name == "pretrained":
            from baselines.agents.pretrained import Agent  # loads torch

            agent = Agent.load(options.get("weights"))
            began = time.perf_counter()
            caches, extra["evaluations"] = best_rollout(
                agent, scenario, options.get("samples", 1), seed
            )
        else:
            envs = environment_for([scenario])
            player = make_policy(name, envs, seed, **options)
            caches = play(envs, [scenario], actor_of(player, envs), seed)[0][0]
            extra["evaluations"] = player.evaluations + envs.envs[0].horizon
    elif isinstance(policy, Pipeline):
        if options:
            raise InputError(
                f"a Pipeline makes its own environment; set {next(iter(options))} there"
            )
        caches, extra["evaluations"] = policy.play(scenario, seed)
    elif not (callable(policy) or hasattr(policy, "predict")):
        raise InputError(f"policy is {show(policy)}; it must be a name, a model or a function")
    elif places_at_once(policy):
        caches = _each_slot(policy, scenario) if scenario.online else policy(scenario)
    else:
        agent, rules = as_trained(policy, scenario.num_services, scenario.online)
        began, envs = time.perf_counter(), environment_for([scenario], **rules | options)
        caches = play(envs, [scenario], actor_of(agent, envs), seed)[0][0]
        extra["evaluations"] = envs.envs[0].horizon
    return score(scenario, caches, seconds=time.perf_counter() - began, **extra)


def places_at_once(policy: Any) -> bool:
    """Whether a model or function takes a scenario, not observations."""
    return not hasattr(policy, "predict") and list(inspect.signature(policy).parameters) == [
        "scenario"
    ]


def _each_slot(policy: Any, scenario: Scenario) -> Any:
    caches = [np.array(policy(scenario.before(slot))) for slot in range(scenario.num_slots)]
    return [cache[0] if cache.shape == (1, *scenario.shape) else cache for cache in caches]


def _search(search: Search, scenario: Scenario, rng: np.random.Generator) -> Solution:
    began, found = time.perf_counter(), []
    cache = np.zeros(scenario.shape, np.bool_)
    for slot in range(1 if search.sees_future else max(scenario.num_slots, 1)):
        found.append(search.plan(scenario, slot, cache, rng))
        cache = found[-1].cache
    seconds = time.perf_counter() - began
    bounds = [one.bound for one in found if one.bound is not None]
    traces = [one.trace for one in found if one.trace is not None]
    return score(
        scenario.replace(links="none") if search.scored_alone else scenario,
        cache if search.sees_future else [one.cache for one in found],
        sees_future=search.sees_future and scenario.num_slots > 0,
        evaluations=sum(one.evaluations for one in found),
        seconds=seconds,
        bound=sum(bounds) if bounds and not (search.fixed and scenario.num_slots) else None,
        trace=np.concatenate(traces) if traces else None,
    )
