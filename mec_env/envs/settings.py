"""An environment's options, checked."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mec_env.checks import InputError, choice, integer, known_keys, seeded, show
from mec_env.kernels.layout import MAX_LISTED_SERVICES
from mec_env.scenario import Scenario, ScenarioGenerator, ScenarioLike, as_scenario
from mec_env.scenario.generator import SPLITS

RENDER_MODES = ["rgb_array", "human", "ansi"]
MODEL_OPTIONS = ("cpu_sharing", "outsourcing", "routing", "epsilon", "loading_price")
_CHOICES = {
    "action": ("auto", "discrete", "multibinary"),
    "observation": ("flat", "full"),
    "reward": ("objective", "improvement"),
    "order": ("fixed", "random"),
}
OPTIONS = ("scenario", "generator", "horizon", *_CHOICES, *ScenarioGenerator.option_names())
WINDOW = 24  # slots of an episode on a part of a long trace, unless `slots` says otherwise
Generator = Callable[[np.random.Generator], ScenarioLike]


@dataclasses.dataclass(frozen=True)
class Settings:
    """Where instances come from, and the rules of an episode."""

    source: Scenario | ScenarioGenerator | Generator
    example: Scenario | ScenarioGenerator  # has the sizes of what the source gives
    overrides: dict[str, Any]  # model options, which every given scenario takes on
    discrete: bool
    full_observation: bool
    improvement: bool
    random_order: bool
    horizon: int  # 0: the default
    slots: int  # 0: the whole trace
    render_mode: str | None

    def adopt(self, given: ScenarioLike) -> Scenario:
        """A scenario for one episode, checked against the spaces."""
        scenario, example = _with_overrides(given, self.overrides), self.example
        if scenario.num_services != example.num_services:
            raise InputError(
                f"the scenario has {scenario.num_services} services and the environment "
                f"{example.num_services}; make an environment for it with scenario=..."
            )
        if self.full_observation and scenario.num_nodes != example.num_nodes:
            raise InputError(
                f"the scenario has {scenario.num_nodes} nodes and the full observation "
                f"{example.num_nodes}; make an environment for it with scenario=..."
            )
        if scenario.num_slots and not example.num_slots:
            raise InputError(
                "the scenario has a trace and the environment has none; "
                "use EdgeCacheDynamic-v0, or make an environment for it with scenario=..."
            )
        if example.num_slots and not scenario.num_slots:
            raise InputError("this environment's demand moves, so the scenario needs a trace")
        return scenario

    def held_out(self, split: str, count: int, seed: int) -> list[Scenario]:
        """See `Row.held_out`."""
        choice("split", split, ("validation", "test"))
        source, count, seed = self.example, integer("instances", count, 1), integer("seed", seed)
        if isinstance(source, ScenarioGenerator):
            draw = dataclasses.replace(source, split=split)
            return [draw(seeded(seed + index)) for index in range(count)]
        if callable(own := self.source):  # a user's generator knows no splits, so its seeds differ
            rngs = np.random.default_rng([seed, SPLITS.index(split)]).spawn(count)
            return [self.adopt(own(rng)) for rng in rngs]
        if not source.num_slots:
            return [source] * count
        span = source.span(split)
        length = min(self.slots or WINDOW, span.num_slots)
        starts = range(0, span.num_slots - length + 1, length)
        return [span.window(start, start + length) for start in starts[:count]]


def _with_overrides(given: ScenarioLike, overrides: dict[str, Any]) -> Scenario:
    scenario = as_scenario(given)
    return scenario.replace(**overrides) if overrides else scenario


def read_settings(
    preset: Mapping[str, Any] | None = None, render_mode: str | None = None, **options: Any
) -> Settings:
    """Check the options. `preset` is an id's distribution, which a given source replaces."""
    known_keys("option", options, OPTIONS)
    if render_mode is not None:
        choice("render_mode", render_mode, RENDER_MODES)
    picked = {key: choice(key, options.pop(key, v[0]), v) for key, v in _CHOICES.items()}
    horizon, scenario = options.pop("horizon", None), options.pop("scenario", None)
    generator = options.pop("generator", None)
    overrides = {key: options[key] for key in MODEL_OPTIONS if key in options}

    source: Scenario | ScenarioGenerator | Generator
    example: Scenario | ScenarioGenerator
    if scenario is not None and generator is not None:
        raise InputError("there are both a scenario and a generator; give one")
    if scenario is None and generator is None:
        source = example = ScenarioGenerator.from_options(**{**(preset or {}), **options})
    elif extra := [key for key in options if key not in (*MODEL_OPTIONS, "slots")]:
        given = "scenario" if generator is None else "generator"
        raise InputError(f"{extra[0]} shapes random instances, but a {given} is given; drop one")
    elif scenario is not None:
        source = example = _with_overrides(scenario, overrides)
    elif isinstance(generator, ScenarioGenerator):
        source = example = dataclasses.replace(generator, **options)
    elif callable(generator):
        source, example = generator, _with_overrides(generator(np.random.default_rng(0)), overrides)
    else:
        raise InputError(
            f"generator is {show(generator)}; it must take a NumPy Generator and return a Scenario"
        )

    slots = integer("slots", options.get("slots", 0), 0, example.num_slots)
    if horizon is not None and example.num_slots:
        raise InputError("an episode on a trace has one round a slot; set slots, not horizon")
    listable = example.num_services <= MAX_LISTED_SERVICES
    if picked["action"] == "discrete" and not listable:
        raise InputError(
            f'action="discrete" takes at most {MAX_LISTED_SERVICES} services, and there are '
            f'{example.num_services}; use action="multibinary"'
        )
    return Settings(
        source=source,
        example=example,
        overrides=overrides,
        discrete=listable and picked["action"] != "multibinary",
        full_observation=picked["observation"] == "full",
        improvement=picked["reward"] == "improvement",
        random_order=picked["order"] == "random",
        horizon=0 if horizon is None else integer("horizon", horizon, 1, 2**40),
        slots=slots,
        render_mode=render_mode,
    )
