"""Which instances a policy is validated or tested on."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from mec_env import InputError, Scenario
from mec_env.checks import integer
from mec_env.envs.settings import read_settings
from mec_env.registry import preset_of
from mec_env.scenario.generator import SPLITS, ScenarioGenerator, seeded

# Options that shape how an agent plays, not what it plays on.
PLAY_OPTIONS = ("action", "observation", "reward", "order", "horizon")
WINDOW = 24  # slots of an episode on a long trace, unless `slots` says otherwise


def held_out(
    env_id: str, options: dict[str, Any], split: str, count: int, seed: int
) -> list[Scenario]:
    """Up to `count` instances that training never meets, from "validation" or "test".

    Random instances come from that split. A trace gives the consecutive windows of that span. A
    scenario without a trace has nothing to hold out, and is repeated.
    """
    if "split" in options:
        raise InputError("split is chosen for you here, to keep training and evaluation apart")
    settings, count = read_settings(preset_of(env_id), **options), integer("instances", count, 1)
    source = settings.example
    if isinstance(source, ScenarioGenerator):
        draw = dataclasses.replace(source, split=split)
        return [draw(seeded(integer("seed", seed) + index)) for index in range(count)]
    if callable(own := settings.source):  # a user's generator knows no splits, so its seeds differ
        rngs = np.random.default_rng([integer("seed", seed), SPLITS.index(split)]).spawn(count)
        return [settings.adopt(own(rng)) for rng in rngs]
    if not source.num_slots:
        return [source] * count
    span = source.span(split)
    length = min(settings.slots or WINDOW, span.num_slots)
    starts = range(0, span.num_slots - length + 1, length)
    return [span.window(start, start + length) for start in starts[:count]]
