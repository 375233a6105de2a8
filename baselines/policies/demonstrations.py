"""Expert demonstrations for imitation learning."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from baselines.episodes import actor_of, options_for
from baselines.policies.players import make_policy
from mec_env import DEFAULT_ID, PRESETS, EdgeCacheVectorEnv, InputError, checked_id
from mec_env.checks import integer


def demonstrations(
    policy: Any, env_id: str = DEFAULT_ID, episodes: int = 100, seed: int = 0, **options: Any
) -> dict[str, NDArray[Any]]:
    """Transitions of a named policy, model or function, episode after episode.

    The keys `obs`, `acts`, `infos`, `next_obs` and `dones` are the arguments of the `imitation`
    library's Transitions, and with `rews` of TransitionsWithRew. `masks` are the legal actions.
    The options are the environment's.
    """
    options = options_for(policy) | options
    if options.get("observation", "flat") != "flat":
        raise InputError('demonstrations are arrays, so they need observation="flat"')
    envs = EdgeCacheVectorEnv(
        integer("episodes", episodes, 1), preset=PRESETS[checked_id(env_id)], **options
    )
    actor = actor_of(make_policy(policy, envs, seed) if isinstance(policy, str) else policy, envs)
    observations, rows = envs.reset(seed=seed)[0], []
    for _ in range(envs.envs[0].horizon):
        masks = envs.action_masks()
        actions = np.asarray(actor(observations, masks))
        following, rewards, dones, _, told = envs.step(actions)
        infos = np.array(
            [{k: v[row].item() for k, v in told.items() if k[0] != "_"} for row in range(episodes)]
        )
        rows.append((observations, actions, infos, following, dones, rewards, masks))
        observations = following
    keys = ("obs", "acts", "infos", "next_obs", "dones", "rews", "masks")
    columns = zip(*rows, strict=True)
    return {key: np.concatenate(np.stack(c, axis=1)) for key, c in zip(keys, columns, strict=True)}
