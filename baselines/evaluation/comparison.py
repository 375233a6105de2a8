"""Scoring policies on the same instances."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from baselines.evaluation.instances import held_out
from baselines.evaluation.statistics import estimate, interquartile_mean, ratios
from baselines.evaluation.suites import load_suite
from baselines.evaluation.tables import comparison_tables
from baselines.policies.catalogue import HINDSIGHT, label_of, read_policy
from baselines.policies.models import entrant_for, was_normalised
from baselines.policies.solving import Entrant as Entrant
from baselines.policies.solving import places_at_once, solve
from baselines.policies.wrappers import layers_of
from mec_env import (
    DEFAULT_ID,
    PLAY_OPTIONS,
    PRESETS,
    InputError,
    Scenario,
    checked_id,
    random_scenario,
)
from mec_env.checks import Floats, integer, show
from mec_env.files import PathLike, check_format, check_lengths, check_shape, read_json, write_json
from mec_env.text import as_text

FORMAT = 1
REFERENCE = "ice"
MEASURES = ("objective", "response_time", "outsourced", "loading_cost", "evaluations", "seconds")
ONLINE_MEASURES = ("hit_ratio", "loaded_gb")
Scores = dict[str, list[Any]]  # a measure's value on each instance
_SCORES = {key: [float] for key in MEASURES} | {
    "feasible": [bool],
    "exact_objective": [float | None],
}
_STORED = {
    "title": str,
    "scores": {REFERENCE: {}, "*": _SCORES | {"*": [object]}},
    "best?": [float],
    "bound?": [float],
}


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Each policy's results on each instance. Printing it gives the table."""

    title: str
    scores: dict[str, Scores]
    best: list[float] | None = None  # of a suite's instances
    bound: list[float] | None = None

    @property
    def online(self) -> bool:
        """Whether caches were chosen before each slot's demand was known."""
        return "costs" in self.scores[REFERENCE]

    def regret(self, label: str) -> Floats:
        """In the online task, a policy's total cost less that of `hindsight`, on each instance."""
        if not self.online:
            raise InputError("regret belongs to the online task, and this comparison is not of it")
        mine, least = (np.array(self.scores[key]["objective"]) for key in (label, HINDSIGHT))
        return np.asarray(mine - least)

    def ratio(self, label: str, references: Sequence[float] | None = None) -> Floats:
        """A policy's objective over ICE's, or over other references, on each instance."""
        references = self.scores[REFERENCE]["objective"] if references is None else references
        return ratios(self.scores[label]["objective"], references)

    def summary(self, label: str) -> dict[str, Any]:
        """A policy's means; its ratio to ICE, regrets and gaps are {value, low, high}."""
        scores = self.scores[label]
        row: dict[str, Any] = {key: float(np.mean(scores[key])) for key in MEASURES}
        row["overloaded"] = scores["feasible"].count(False)
        if any(value is not None for value in scores["exact_objective"]):
            pairs = zip(scores["exact_objective"], scores["objective"], strict=True)
            row["exact_objective"] = float(np.mean([exact or pooled for exact, pooled in pairs]))
        row["free_for_ice"] = self.scores[REFERENCE]["objective"].count(0.0)
        row["ratio_to_ice"] = estimate(self.ratio(label)).to_dict()
        if self.online:
            row |= {key: float(np.mean(scores[key])) for key in ONLINE_MEASURES}
            shares = self.ratio(label, self.scores[HINDSIGHT]["objective"]) - 1.0
            row["regret"] = estimate(self.regret(label)).to_dict()
            row["relative_regret"] = estimate(shares).to_dict()
        if any(scores.get("sees_future", ())):
            row["sees_future"] = True
        for name, references in (("best", self.best), ("bound", self.bound)):
            if references is not None:
                gaps = self.ratio(label, references) - 1.0
                row[f"gap_to_{name}"] = estimate(gaps).to_dict()
                row[f"gap_to_{name}_iqm"] = estimate(gaps, interquartile_mean).to_dict()
        return row

    def to_dict(self) -> dict[str, Any]:
        """Everything, as JSON values."""
        summaries = {label: self.summary(label) for label in self.scores}
        return {"format": FORMAT, "summary": summaries} | dataclasses.asdict(self)

    def save(self, path: PathLike) -> None:
        """Write `to_dict` as JSON, atomically."""
        write_json(path, self.to_dict(), indent=None)

    @classmethod
    def load(cls, path: PathLike) -> Comparison:
        """Read what `save` or `mec-env compare --json` wrote."""
        document = read_json(path)
        check_format(document, "comparison", FORMAT)
        if "scores" not in document or "title" not in document:
            raise InputError(f"{path}: not a comparison; it has no title or no scores")
        check_shape(document, _STORED, str(path))
        lists = [values for scores in document["scores"].values() for values in scores.values()]
        check_lengths([*lists, document.get("best"), document.get("bound")], str(path))
        return cls(*(document.get(field.name) for field in dataclasses.fields(cls)))

    def __str__(self) -> str:
        return as_text(comparison_tables(self.title, self.to_dict()["summary"]))


def _warm_up(policy: Any, scenario: Scenario) -> None:
    """Load or compile a policy's kernels on a tiny instance, which is not the policy's time."""
    tinies = [random_scenario(0, nodes=3, services=3)]
    if scenario.routing == "exact" and not isinstance(scenario.links, str):
        graphs = [[[0, 1]]] + [[[0, 1], [1, 2]]] * (not scenario.neighbours.grouped)
        tinies = [tinies[0].replace(routing="exact", links=links) for links in graphs]
        tinies.append(tinies[-1].replace(core_mbps=[1.0] * 3))  # the planner has another way there
    for tiny in tinies:
        if isinstance(policy, str):
            name, options = read_policy(policy)
            solve(name, tiny, **{"polish": 100} if options.get("polish") else {})
        else:
            solve(lambda observation: 0, tiny, observation="ranked")


def run_on(
    entrant: Entrant, scenarios: Sequence[Scenario], seed: int, tick: Callable[[], Any] = int
) -> Scores:
    """One policy's results. Its seed on an instance is the same for every policy."""
    if "online" in entrant.options:
        raise InputError("policies are compared on one task; give online to compare, not to one")
    seeds = np.random.SeedSequence(integer("seed", seed)).generate_state(len(scenarios)).tolist()
    _warm_up(entrant.policy, scenarios[0])
    solutions = []
    for scenario, own_seed in zip(scenarios, seeds, strict=True):
        solutions.append(solve(entrant, scenario, own_seed))
        tick()
    keys = (*MEASURES, "feasible", "exact_objective")
    scores = {key: [getattr(solution, key) for solution in solutions] for key in keys}
    if scenarios[0].online:
        scores |= {key: [getattr(one, key) for one in solutions] for key in ONLINE_MEASURES}
        scores["costs"] = [solution.costs.tolist() for solution in solutions]
    if any(solution.sees_future for solution in solutions):
        scores["sees_future"] = [solution.sees_future for solution in solutions]
    return scores


def compare(
    policies: Any,
    suite: str | None = None,
    *,
    env_id: str = DEFAULT_ID,
    instances: int | None = None,
    seed: int = 0,
    progress: Callable[[int, int], Any] | None = None,
    **options: Any,
) -> Comparison:
    """Score policies, with ICE beside them, on a suite or on 32 instances of the test split.

    `policies` is anything that `solve` takes, a list of such, or a dict of them by label. The
    options are the environment's, and `instances` takes fewer or more. In the online task
    `hindsight` takes part too, as the yardstick of regret.
    """
    if rules := [key for key in options if key in PLAY_OPTIONS]:
        raise InputError(f"{rules[0]} does not change the instances; agents play as they were made")
    entrants = _entrants(policies, env_id, options)
    best = bound = None
    if suite is None:
        scenarios = held_out(env_id, options, "test", 32 if instances is None else instances, seed)
        title = f"{env_id}, {len(scenarios)} unseen instances"
        if "scenario" in options:
            plural = "s" * (len(scenarios) > 1)
            kind = f"window{plural} of its test span" if scenarios[0].num_slots else f"seed{plural}"
            title = f"The given scenario, {len(scenarios)} {kind}"
        title += "".join(f", {k}={show(v)}" for k, v in options.items() if k != "scenario")
    elif options or env_id != DEFAULT_ID:
        raise InputError("a suite's instances are frozen; drop the environment and its options")
    else:
        frozen = load_suite(suite)
        taken = frozen[
            : None if instances is None else integer("instances", instances, 1, len(frozen))
        ]
        scenarios = [one.scenario for one in taken]
        best, bound = [one.best for one in taken], [one.bound for one in taken]
        title = f"Suite {suite}, {len(taken)} of {len(frozen)} instances"
    if scenarios[0].online:
        title += ": caching before the demand is known"
        own = entrants.setdefault(HINDSIGHT, Entrant(HINDSIGHT)).policy
        if not isinstance(own, str) or read_policy(own)[0] != HINDSIGHT:
            raise InputError(f"the label {HINDSIGHT!r} is kept for that policy; choose another")
    counter, total = itertools.count(1), len(entrants) * len(scenarios)

    def tick() -> None:
        if progress is not None:
            progress(next(counter), total)

    scores = {label: run_on(entrant, scenarios, seed, tick) for label, entrant in entrants.items()}
    return Comparison(title, scores, best, bound)


def _entrant(policy: Any, env_id: str, options: dict[str, Any]) -> Entrant:
    """On a user's id, a model plays behind that id's wrappers, unless it was trained elsewhere."""
    if isinstance(policy, Entrant):
        return policy
    acts = hasattr(policy, "predict") or (callable(policy) and not places_at_once(policy))
    trained_in = policy.get_env() if hasattr(policy, "get_env") else None
    if trained_in is not None:
        spec = getattr([*layers_of(trained_in)][-1], "spec", None)
        acts = (
            spec is not None
            and spec.id == env_id.rpartition(":")[2]
            and policy.get_vec_normalize_env() is None
        )
    if acts and not was_normalised(policy) and checked_id(env_id) not in PRESETS:
        return Entrant(*entrant_for(policy, env_id, options))
    return Entrant(policy)


def _entrants(policies: Any, env_id: str, options: dict[str, Any]) -> dict[str, Entrant]:
    if isinstance(policies, Mapping):
        labelled = [(str(label), policy) for label, policy in policies.items()]
    else:
        listed = policies if isinstance(policies, list | tuple) else [policies]
        labelled = [(label_of(policy), policy) for policy in listed]
    entrants = {REFERENCE: Entrant(REFERENCE)}
    for label, policy in labelled:
        entrant = _entrant(policy, env_id, options)
        if isinstance(entrant.policy, str):
            read_policy(entrant.policy)
        if entrants.setdefault(label, entrant) != entrant:
            raise InputError(f"two policies are labelled {label!r}; pass a dict with other labels")
    return entrants
