"""`Policy`: the one type that `solve`, `compare`, `make_policy` and sweeps run."""

from __future__ import annotations

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import numpy as np

from baselines.player import PlanPlayer, Player
from baselines.rollout import Start, environment_for
from baselines.solvers.problem import SearchResult
from mec_env import InputError, Scenario
from mec_env.checks import Flags, choice, known_keys, seeded, show


class CannotPlayError(InputError):
    """An agent cannot begin an episode on a scenario, as when it was made for another size."""


@dataclasses.dataclass(frozen=True)
class Policy:
    """Turns a scenario into placements, and states what it may know.

    `as_policy` makes one of a name, a function, a model or a run. Make one yourself to state the
    traits of a placement function: `Policy(mine, sees="slot")`.

    Args:
        function: From a `Scenario` to an (N, S) placement of zeros and ones. Its further parameters
            are the policy's options. Those named `seed`, `rng` (a NumPy Generator) and `previous`
            (the last slot's placement, at first empty) are filled in unless they are given.
        name: Its label in tables; by default the function's name.
        sees: What it is given of a trace. "past": for each slot, `scenario.before(slot)`. "slot":
            each slot as a scenario; in the online task, the slot before. "trace": the whole
            scenario, for which it may return (slots, N, S) placements; its result is marked as
            seeing the future. The default, None, is "past" in the online task and else "trace".
        links: With False, its placement is scheduled as if no nodes were linked.
        options: Keyword arguments for the function.
        outside_training: For a trained agent, a function that says how a scenario differs from
            what it learnt on, or gives None. Results repeat that, unless `weights` is an option.

    Raises:
        InputError: If `sees` is none of the above, or the function lacks one of the options.
    """

    function: Any
    name: str = ""
    sees: str | None = None
    links: bool = True
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    outside_training: Callable[[Scenario], str | None] | None = None

    def __post_init__(self) -> None:
        if not self.name:
            named = getattr(self.function, "func", self.function)  # within a functools.partial
            vars(self)["name"] = getattr(named, "__name__", type(named).__name__)
        if self.sees is not None:
            choice("sees", self.sees, ("past", "slot", "trace"))
        if "**" not in (known := self.option_names):
            known_keys(f"option of {self.name.partition(':')[0]}:", self.options, known)

    @property
    def option_names(self) -> list[str]:
        """The options that it takes; "**" among them if it takes any."""
        further = list(inspect.signature(self.function).parameters.values())[1:]
        return ["**" if one.kind is one.VAR_KEYWORD else one.name for one in further]

    @property
    def label(self) -> str:
        """Its name in tables, which says so if it is scheduled with no links."""
        return self.name if self.links else f"{self.name} (no links)"

    def with_options(self, /, **options: Any) -> Self:
        """Make a copy with some options changed.

        Args:
            **options: The new values.

        Returns:
            The copy.

        Raises:
            InputError: If it has no such option.
        """
        return dataclasses.replace(self, options={**self.options, **options})

    def traits(self, scenario: Scenario) -> dict[str, Any]:
        """Describe it as results report it.

        Args:
            scenario: What it is run on.

        Returns:
            JSON values: what it `sees` there, `links`, `options`, and maybe `outside_training`.
        """
        plain = (bool, int, float, str, type(None))
        options = {key: v if type(v) in plain else show(v) for key, v in self.options.items()}
        traits = {"sees": self._sight(scenario), "links": self.links, "options": options}
        judge = None if self.options.get("weights") else self.outside_training
        if judge and (difference := judge(scenario)):
            traits["outside_training"] = difference
        return traits

    # What follows is how it runs. It serves this package only, and `adapters` overrides some of it.

    def _sight(self, scenario: Scenario) -> str:
        """What it is given of this scenario. Without a trace there is only one slot to see."""
        if scenario.online and self.sees != "trace":
            return "past"
        return (self.sees or "trace") if scenario.num_slots else "slot"

    def _shown(self, scenario: Scenario, slot: int) -> Scenario:
        """The part of a scenario that it may see when it plans for a slot."""
        if not scenario.num_slots or self._sight(scenario) == "trace":
            return scenario
        if self._sight(scenario) == "slot":
            return scenario.at(slot)
        return scenario.before(slot).at(0) if self.sees == "slot" else scenario.before(slot)

    def _arguments(self, **offered: Any) -> dict[str, Any]:
        """The options, and those of some offered values that the function names and lacks."""
        wanted = set(self.option_names) - set(getattr(self.function, "keywords", ()))
        return {key: offered[key] for key in offered if key in wanted} | dict(self.options)

    def _plan(
        self, scenario: Scenario, slot: int, previous: Flags, rng: np.random.Generator
    ) -> SearchResult:
        """The placement for one slot; if it sees the whole trace, maybe those for all slots."""
        seed = getattr(rng.bit_generator.seed_seq, "entropy", None)
        arguments = self._arguments(seed=seed, rng=rng, previous=previous.copy())
        try:
            call = inspect.signature(self.function).bind(self._shown(scenario, slot), **arguments)
        except TypeError as error:
            raise InputError(f"{self.name}: {error}") from None
        cache = np.array(self.function(*call.args, **call.kwargs))
        slots = max(scenario.num_slots, 1) if self._sight(scenario) == "trace" else 1
        if cache.shape not in (scenario.shape, (slots, *scenario.shape)):
            raise InputError(
                f"{self.name} returned shape {cache.shape}; a placement has shape {scenario.shape}"
            )
        return SearchResult(cache[0] if cache.shape == (1, *scenario.shape) else cache, 0)

    def _place(self, scenario: Scenario, seed: int | None) -> dict[str, Any]:
        """Run it. Returns `caches`, and what else it knows of the fields of a `Solution`."""
        rng, cache, found = seeded(seed), np.zeros(scenario.shape, np.bool_), []
        at_once, caches = self._sight(scenario) == "trace", []
        for slot in range(1 if at_once else max(scenario.num_slots, 1)):
            found.append(self._plan(scenario, slot, cache, rng))
            cache = found[-1].cache if at_once else found[-1].cache.reshape(scenario.shape)
            caches.append(cache)
        bounds = [one.bound for one in found if one.bound is not None]
        traces = [one.trace for one in found if one.trace is not None]
        return {
            "caches": cache if at_once else caches,
            "evaluations": sum(one.evaluations for one in found),
            "bound": sum(bounds) if bounds else None,
            "trace": np.concatenate(traces) if traces else None,
        }

    def _player(self, env: Any, seed: int | None) -> Player:
        """Itself as something that acts in an environment."""
        return PlanPlayer(self, env, seed)

    def _on_id(self, env_id: str, options: Mapping[str, Any]) -> Policy:
        """Itself as it plays the instances of an id."""
        return self

    def _suited_to(self, scenario: Scenario) -> tuple[Policy, dict[str, Any]]:
        """Itself as it plays a scenario, and the options of the environment that it needs."""
        return self, {}

    @contextlib.contextmanager
    def _start(self, scenario: Scenario, seed: int | None) -> Iterator[Start]:
        """Begin an episode of it on a scenario."""
        envs = environment_for([scenario if self.links else scenario.replace(links="none")])
        yield Start(envs, self._player(envs, seed), envs.reset(seed=seed)[0])
