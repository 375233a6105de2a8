"""Expert demonstrations for imitation learning."""

from __future__ import annotations

from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from baselines.episodes import actor_of
from baselines.policies.models import as_trained
from baselines.policies.players import make_policy
from mec_env import DEFAULT_ID, PRESETS, InputError, checked_id, make_env
from mec_env.checks import choice, integer


def demonstrations(
    policy: Any, env_id: str = DEFAULT_ID, episodes: int = 100, seed: int = 0, **options: Any
) -> dict[str, NDArray[Any]]:
    """Transitions of a named policy, model or function, episode after episode.

    The keys `obs`, `acts`, `infos`, `next_obs` and `dones` are the arguments of the `imitation`
    library's Transitions, and with `rews` of TransitionsWithRew. `masks` are the legal actions.
    The options are the environment's.
    """
    given = make_env(choice("environment id", checked_id(env_id), PRESETS), **options).unwrapped
    example = given.held_out("validation", 1)[0]
    agent, rules = as_trained(policy, example.num_services, example.online)
    options = {key: value for key, value in rules.items() if key != "rounds"} | options
    envs: Any = gymnasium.make_vec(checked_id(env_id), integer("episodes", episodes, 1), **options)
    if envs.single_observation_space.shape is None:
        raise InputError('demonstrations are arrays, so they need observation="flat" or "ranked"')
    actor = actor_of(make_policy(policy, envs, seed) if isinstance(policy, str) else agent, envs)
    observations, rows = envs.reset(seed=seed)[0], []
    for _ in range(envs.envs[0].horizon):
        masks = envs.action_masks()
        actions = np.asarray(actor(observations, masks))
        following, rewards, dones, _, told = envs.step(actions)
        infos = np.array(
            [
                {k: v[row] if v.ndim > 1 else v[row].item() for k, v in told.items() if k[0] != "_"}
                for row in range(episodes)
            ]
        )
        rows.append((observations, actions, infos, following, dones, rewards, masks))
        observations = following
    keys = ("obs", "acts", "infos", "next_obs", "dones", "rews", "masks")
    columns = zip(*rows, strict=True)
    return {key: np.concatenate(np.stack(c, axis=1)) for key, c in zip(keys, columns, strict=True)}
