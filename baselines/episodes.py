"""Playing whole episodes on given scenarios."""

from __future__ import annotations

import contextlib
import inspect
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from mec_env import RANKED_FEATURES, EdgeCacheVectorEnv, InputError, Scenario
from mec_env.checks import Flags

Actor = Callable[[Any, Flags], Any]  # a batch of observations and masks -> a batch of actions


def horizon_of(scenario: Scenario, rounds: float | None) -> int | None:
    """The steps in some rounds, or None for the default. A trace has a round for each slot."""
    return (
        None if rounds is None or scenario.num_slots else max(1, round(rounds * scenario.num_nodes))
    )


def environment_for(
    scenarios: Sequence[Scenario], rounds: float | None = None, **options: Any
) -> EdgeCacheVectorEnv:
    """A vector environment with a row for each of some scenarios of one size."""
    if len({(scenario.shape, scenario.num_slots) for scenario in scenarios}) != 1:
        raise InputError("scenarios that are played together must have the same size and length")
    options.setdefault("horizon", horizon_of(scenarios[0], rounds))
    return EdgeCacheVectorEnv(len(scenarios), scenario=scenarios[0], **options)


def begin(envs: EdgeCacheVectorEnv, scenarios: Sequence[Scenario], seed: int | None) -> Any:
    """Start each scenario in its row. Returns the observations."""
    given = [None if scenario is scenarios[0] else scenario for scenario in scenarios]
    return envs.reset(seed=seed, options={"scenario": given})[0]


@contextlib.contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Set the threads of torch, if it is loaded, for a while."""
    torch: Any = sys.modules.get("torch")
    if torch is None:
        yield
        return
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@torch_threads(1)  # on batches this small, more threads only wait for each other
def play(
    envs: EdgeCacheVectorEnv, scenarios: Sequence[Scenario], actor: Actor, seed: int | None
) -> tuple[Flags, dict[str, Any]]:
    """Play each scenario once, in its row.

    Returns the (B, slots, N, S) placements at the end of each slot, and the last infos.
    """
    caches, first = [], scenarios[0]
    observations = begin(envs, scenarios, seed)
    for time in range(1, envs.envs[0].horizon + 1):
        observations, _, dones, _, infos = envs.step(actor(observations, envs.action_masks()))
        if dones[0] or (first.num_slots and time % first.num_nodes == 0):
            caches.append(envs.get_attr("cache"))
    return np.stack(caches, axis=1), infos


def options_for(agent: Any) -> dict[str, Any]:
    """The forms of action and observation that an SB3 model's spaces show."""
    options, seen = {}, getattr(agent, "observation_space", None)
    if isinstance(seen, spaces.Dict) and set(seen) == {"observation", "action_mask"}:
        options["mask"], seen = "observation", seen["observation"]
    if isinstance(seen, spaces.Dict):
        options["observation"] = "full"
    elif getattr(seen, "shape", None) == (len(RANKED_FEATURES),):
        options["observation"] = "ranked"
    if isinstance(getattr(agent, "action_space", None), spaces.MultiBinary):
        options["action"] = "multibinary"
    return options


def actor_of(agent: Any, envs: Any) -> Actor:
    """An actor from an object with SB3's `predict`, or a function of an observation and a mask.

    It serves one episode in each row of `envs`, and carries a recurrent model's state through it.
    """
    if not hasattr(agent, "predict"):
        takes_mask = len(inspect.signature(agent).parameters) > 1
        return lambda observations, masks: [
            agent(_row(observations, row), *[mask] * takes_mask) for row, mask in enumerate(masks)
        ]
    for kind in ("observation", "action"):
        offered = getattr(envs, f"single_{kind}_space", None) or getattr(envs, f"{kind}_space")
        if (own := getattr(agent, f"{kind}_space", offered)) != offered:
            raise InputError(
                f"the model was not made for these {kind}s: it has {_brief(own)}, and these are "
                f"{_brief(offered)}. If it was trained behind wrappers, give them with "
                "baselines.Pipeline(model, make_env); otherwise use instances of its own size"
            )
    takes, state = inspect.signature(agent.predict).parameters, None
    starts = np.ones(envs.num_envs, np.bool_)

    def act(observations: Any, masks: Flags) -> Any:
        nonlocal state, starts
        given = {"action_masks": masks, "state": state, "episode_start": starts}
        actions, state = agent.predict(
            observations, deterministic=True, **{key: given[key] for key in given if key in takes}
        )
        starts = np.zeros_like(starts)
        return actions

    return act


def _brief(space: Any) -> str:
    return "a Dict" if isinstance(space, spaces.Dict) else str(space)[:60]


def _row(observations: Any, row: int) -> Any:
    if isinstance(observations, dict):
        return {key: _row(part, row) for key, part in observations.items()}
    return observations[row]
