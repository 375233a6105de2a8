"""Scoring policies on the same instances."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from baselines.evaluation.instances import held_out
from baselines.evaluation.statistics import estimate, interquartile_mean, ratios
from baselines.evaluation.suites import load_suite
from baselines.evaluation.tables import comparison_tables
from baselines.policy import Policy
from baselines.registry import HINDSIGHT, as_policy
from baselines.running import solve
from mec_env import DEFAULT_ID, PLAY_OPTIONS, InputError, InstanceOptions, Scenario
from mec_env.checks import Floats, integer, show
from mec_env.files import PathLike, check_format, check_lengths, check_shape, read_json, write_json
from mec_env.text import Table, as_html, as_text

FORMAT = 1
REFERENCE = "ice"
MEASURES = ("objective", "response_time", "outsourced", "loading_cost", "evaluations", "seconds")
ONLINE_MEASURES = ("hit_ratio", "loaded_gb")
Scores = dict[str, list[Any]]  # a measure's value on each instance
_SCORES = {key: [float] for key in MEASURES} | {
    "feasible": [bool],
    "exact_objective": [float | None],
}
_PLAYED = {"view": str, "action": str, "rounds": float, "at_once": bool, "normalised": bool}
REMARKS = {  # the shapes of what `remarks_on` reads
    "feasible?": [bool],
    "exact_objective?": [float | None],
    "traits?": [{"outside_training?": str}],
    "played?": [_PLAYED],
}
_STORED = {
    "title": str,
    "scores": {REFERENCE: {}, "*": _SCORES | REMARKS | {"*": [object]}},
    "best?": [float],
    "bound?": [float],
}


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """Each policy's results on each instance. Printing it, or a notebook, shows the tables.

    Attributes:
        title: Says what the instances are.
        scores: By label, a list over the instances for each of the fields of `Solution` that
            docs/formats.md names, such as `scores["ice"]["objective"]`.
        best: For a suite, the best known objective of each instance.
        bound: For a suite, a lower bound on each instance's objective.
    """

    title: str
    scores: dict[str, Scores]
    best: list[float] | None = None
    bound: list[float] | None = None

    @property
    def online(self) -> bool:
        """Whether caches were chosen before each slot's demand was known."""
        return "costs" in self.scores[REFERENCE]

    def regret(self, label: str) -> Floats:
        """In the online task, get a policy's total cost less that of `hindsight`.

        Args:
            label: The policy's key in `scores`.

        Returns:
            (instances,) the regrets.

        Raises:
            InputError: If the comparison is not of the online task.
        """
        if not self.online:
            raise InputError("regret belongs to the online task, and this comparison is not of it")
        mine, least = (np.array(self.scores[key]["objective"]) for key in (label, HINDSIGHT))
        return np.asarray(mine - least)

    def ratio(self, label: str, references: Sequence[float] | None = None) -> Floats:
        """Get a policy's objective over a reference's, instance by instance.

        Args:
            label: The policy's key in `scores`.
            references: An objective for each instance; by default ICE's.

        Returns:
            (instances,) the ratios. Where the reference is 0, a tie gives 1 and all else infinity.
        """
        references = self.scores[REFERENCE]["objective"] if references is None else references
        return ratios(self.scores[label]["objective"], references)

    def summary(self, label: str) -> dict[str, Any]:
        """Sum up a policy's results.

        Args:
            label: The policy's key in `scores`.

        Returns:
            The means of its measures, its traits, and how it was `played`. `ratio_to_ice`, and any
            regrets and gaps, are {"value", "low", "high"} with a 95% interval.
        """
        scores = self.scores[label]
        row: dict[str, Any] = {key: float(np.mean(scores[key])) for key in MEASURES}
        row |= remarks_on(scores)
        row["free_for_ice"] = self.scores[REFERENCE]["objective"].count(0.0)
        row["ratio_to_ice"] = estimate(self.ratio(label)).to_dict()
        if self.online:
            row |= {key: float(np.mean(scores[key])) for key in ONLINE_MEASURES}
            shares = self.ratio(label, self.scores[HINDSIGHT]["objective"]) - 1.0
            row["regret"] = estimate(self.regret(label)).to_dict()
            row["relative_regret"] = estimate(shares).to_dict()
        for name, references in (("best", self.best), ("bound", self.bound)):
            if references is not None:
                gaps = self.ratio(label, references) - 1.0
                row[f"gap_to_{name}"] = estimate(gaps).to_dict()
                row[f"gap_to_{name}_iqm"] = estimate(gaps, interquartile_mean).to_dict()
        return row

    def to_dict(self) -> dict[str, Any]:
        """Convert it to JSON values.

        Returns:
            Its attributes, its `format`, and the `summary` of each policy.
        """
        summaries = {label: self.summary(label) for label in self.scores}
        return {"format": FORMAT, "summary": summaries} | dataclasses.asdict(self)

    def save(self, path: PathLike) -> None:
        """Write `to_dict` as JSON, atomically.

        Args:
            path: The file. One that exists is replaced.
        """
        write_json(path, self.to_dict(), indent=None)

    @classmethod
    def load(cls, path: PathLike) -> Comparison:
        """Read what `save` or `mec-env compare --json` wrote.

        Args:
            path: The file.

        Returns:
            The comparison.

        Raises:
            InputError: If the file is damaged, or from a later release.
        """
        document = read_json(path)
        check_format(document, "comparison", FORMAT)
        if "scores" not in document or "title" not in document:
            raise InputError(f"{path}: not a comparison; it has no title or no scores")
        check_shape(document, _STORED, str(path))
        lists = [values for scores in document["scores"].values() for values in scores.values()]
        check_lengths([*lists, document.get("best"), document.get("bound")], str(path))
        return cls(*(document.get(field.name) for field in dataclasses.fields(cls)))

    def _tables(self) -> list[Table]:
        return comparison_tables(self.title, self.to_dict()["summary"])

    def __str__(self) -> str:
        return as_text(self._tables())

    def _repr_html_(self) -> str:
        return as_html(self._tables())

    def __repr__(self) -> str:
        return f"<Comparison of {', '.join(self.scores)}: {self.title}>"


def remarks_on(scores: Scores) -> dict[str, Any]:
    """What a reader must know beside a policy's means: its traits, and where those mislead."""
    remarks: dict[str, Any] = {"overloaded": scores.get("feasible", []).count(False)}
    if any(value is not None for value in scores.get("exact_objective", ())):
        pairs = zip(scores["exact_objective"], scores["objective"], strict=True)
        remarks["exact_objective"] = float(np.mean([exact or pooled for exact, pooled in pairs]))
    if any(scores.get("sees_future", ())):
        remarks["sees_future"] = True
    for traits in reversed(scores.get("traits") or ()):  # some hold on some instances only
        remarks |= traits
    if played := scores.get("played"):
        remarks["played"] = played[0] | {"rounds": float(np.mean([p["rounds"] for p in played]))}
    return remarks


def run_on(
    policy: Policy, scenarios: Sequence[Scenario], seed: int, tick: Callable[[], Any] = int
) -> Scores:
    """One policy's results. Its seed on an instance is the same for every policy."""
    if "online" in policy.options:
        raise InputError("policies are compared on one task; give online to compare, not to one")
    seeds = np.random.SeedSequence(integer("seed", seed)).generate_state(len(scenarios)).tolist()
    solutions = []
    for scenario, own_seed in zip(scenarios, seeds, strict=True):
        solutions.append(solve(policy, scenario, own_seed))
        tick()
    keys = [*MEASURES, "feasible", "exact_objective", "traits"]
    keys += [key for key in ("sees_future", "played") if getattr(solutions[0], key)]
    scores = {key: [getattr(solution, key) for solution in solutions] for key in keys}
    if scenarios[0].online:
        scores |= {key: [getattr(one, key) for one in solutions] for key in ONLINE_MEASURES}
        scores["costs"] = [solution.costs.tolist() for solution in solutions]
    return scores


def compare(  # type: ignore[misc]  # `split` is the generator's option too
    policies: Any,
    suite: str | None = None,
    *,
    env_id: str = DEFAULT_ID,
    instances: int | None = None,
    seed: int = 0,
    split: str = "test",
    deterministic: bool = True,
    progress: Callable[[int, int], Any] | None = None,
    **options: Unpack[InstanceOptions],
) -> Comparison:
    """Score policies on the same instances, none of which training can meet.

    ICE always takes part. In the online task so does `hindsight`, as the yardstick of regret.

    Args:
        policies: One policy, a list of them, or a dict of them by label. A policy is a name such as
            "planner" or "ice:omega=1e-4", a dotted path, a run folder, a function, an SB3 model, a
            `Pipeline` or a `Policy`; see `as_policy`.
        suite: A name from `SUITES`: frozen instances with best known objectives and lower bounds.
            It takes no `env_id`, `split` or options.
        env_id: The id that the instances are drawn from. A function that acts on observations gets
            its view, and on an id of your own its wrappers.
        instances: How many; by default 32, or the whole suite.
        seed: For the policies, and of the first instance. The others have the seeds that follow, so
            seeds 0 and 1 share 31 of 32 instances: for new ones, add the number of instances.
        split: "test" for results, or "validation" for tuning.
        deterministic: With False, models draw their actions and do not take the likeliest.
        progress: Called with the number of results so far, and their total.
        **options: Those of `mec_env.EdgeCacheEnv` that shape instances, such as `arrival_rate=120`
            or `scenario`. Of a scenario with a trace, windows of the split's span are played; one
            without a trace is repeated with other seeds.

    Returns:
        The results. Print them for a table.

    Raises:
        InputError: If a policy or an option is not known, two policies have one label, or a model
            cannot be played as it was trained.
    """
    if rules := [key for key in options if key in PLAY_OPTIONS]:
        raise InputError(f"{rules[0]} does not change the instances; agents play as they were made")
    entrants, best, bound = labelled(policies, deterministic), None, None
    if suite is None:
        count = 32 if instances is None else instances
        scenarios = held_out(env_id, dict(options), split, count, seed)
        entrants = {label: one._on_id(env_id, options) for label, one in entrants.items()}
        title = _title(env_id, options, scenarios, split, seed)
    elif options or env_id != DEFAULT_ID or split != "test":
        raise InputError("a suite's instances are frozen; drop the environment and its options")
    else:
        frozen = load_suite(suite)
        count = (
            len(frozen) if instances is None else integer("instances", instances, 1, len(frozen))
        )
        taken = frozen[:count]
        scenarios = [one.scenario for one in taken]
        best, bound = [one.best for one in taken], [one.bound for one in taken]
        title = f"Suite {suite}, {len(taken)} of {len(frozen)} instances"
    if scenarios[0].online:
        title += ": caching before the demand is known"
        yardstick = as_policy(HINDSIGHT)
        if entrants.setdefault(HINDSIGHT, yardstick).function is not yardstick.function:
            raise InputError(f"the label {HINDSIGHT!r} is kept for that policy; choose another")
    counter, total = itertools.count(1), len(entrants) * len(scenarios)

    def tick() -> None:
        if progress is not None:
            progress(next(counter), total)

    scores = {label: run_on(policy, scenarios, seed, tick) for label, policy in entrants.items()}
    return Comparison(title, scores, best, bound)


def _title(
    env_id: str, options: Mapping[str, Any], scenarios: list[Scenario], split: str, seed: int
) -> str:
    count, plural = len(scenarios), "s" * (len(scenarios) > 1)
    seeds = f"seeds {seed} to {seed + count - 1}" if plural else f"seed {seed}"
    title = f"{env_id}, {count} unseen instance{plural} ({split} split, {seeds})"
    if "scenario" in options:
        kind = f"window{plural} of its {split} span" if scenarios[0].num_slots else f"seed{plural}"
        title = f"The given scenario, {count} {kind}"
    return title + "".join(f", {k}={show(v)}" for k, v in options.items() if k != "scenario")


def labelled(policies: Any, deterministic: bool = True) -> dict[str, Policy]:
    """What `compare` is given, as policies by label, with ICE first."""
    if isinstance(policies, Mapping):
        pairs = [(str(label), as_policy(policy)) for label, policy in policies.items()]
    else:
        listed = map(as_policy, policies if isinstance(policies, list | tuple) else [policies])
        pairs = [(policy.label, policy) for policy in listed]
    entrants = {REFERENCE: as_policy(REFERENCE)}
    for label, policy in pairs:
        if not deterministic and "deterministic" in policy.option_names:
            policy = policy.with_options(**{"deterministic": False, **policy.options})
        if entrants.setdefault(label, policy) != policy:
            raise InputError(f"two policies are labelled {label!r}; pass a dict with other labels")
    return entrants
