"""Playing whole episodes on given scenarios."""

from __future__ import annotations

import contextlib
import inspect
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from mec_env import (
    FEATURES,
    RANKED_FEATURES,
    EdgeCacheVectorEnv,
    InputError,
    Scenario,
    history_names,
    is_graph,
)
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


def history_of(agent: Any) -> int | None:
    """The past slots that a model reads, as its spaces show; None if it has no spaces."""
    seen = getattr(agent, "observation_space", None)
    if seen is None:
        return getattr(agent, "history_slots", None)
    return history_in(seen, getattr(agent, "action_space", None))


def history_in(seen: Any, actions: Any) -> int:
    """The past slots in observations of a space, or 0 if no history gives their size."""
    if isinstance(seen, spaces.Dict):
        if "observation" in seen.spaces:
            return history_in(seen["observation"], actions)
        past = seen.spaces.get("past_arrivals")
        return 0 if past is None else spaces.flatdim(past) // spaces.flatdim(seen["arrivals"])
    if len(seen.shape or ()) != 1 or not isinstance(actions, spaces.Discrete | spaces.MultiBinary):
        return 0
    count, clock = spaces.flatdim(actions), len(history_names(1)) - 2
    if _is_menu(actions):
        ranks = sum(name.endswith("_cached") for name in RANKED_FEATURES)
        slots = (seen.shape[0] - len(RANKED_FEATURES) - clock) / (2 * ranks)
    else:
        services = count.bit_length() - 1 if isinstance(actions, spaces.Discrete) else count
        slots = (seen.shape[0] / max(services, 1) - len(FEATURES) - clock) / 2
    return int(slots) if slots > 0 and slots % 1 == 0 else 0


def _is_menu(actions: Any) -> bool:
    """All sets of some services are a power of 2 in number, and the ranked menu is not."""
    return isinstance(actions, spaces.Discrete) and int(actions.n).bit_count() > 1


def history_for(agent: Any, online: bool) -> dict[str, Any]:
    """The environment's `history` for a model. One that reads the past needs the online task."""
    slots = history_of(agent)
    return {"history": slots} if slots or (online and slots is not None) else {}


def options_for(agent: Any) -> dict[str, Any]:
    """The forms of action and observation that an SB3 model's spaces show."""
    options: dict[str, Any] = {}
    seen = getattr(agent, "observation_space", None)
    if isinstance(seen, spaces.Dict) and set(seen) == {"observation", "action_mask"}:
        options["mask"], seen = "observation", seen["observation"]
    if isinstance(seen, spaces.Dict):
        options["observation"] = "graph" if is_graph(seen) else "full"
        if is_graph(seen) and len(shape := seen["links"].shape or ()) == 2:
            options["max_links"] = shape[1] // 2
    elif getattr(seen, "shape", None) == (len(RANKED_FEATURES),) or (
        history_of(agent) and _is_menu(getattr(agent, "action_space", None))
    ):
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
