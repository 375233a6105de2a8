"""Tune, train and score the teams, and write their tables in the leaderboard and in docs/teams.md.

    python -m experiments.teams [teams/NAME ...]

Only runs without a result in experiments/results/teams are made, and those that are named. Each
takes a minute or two on one core, and those of MAPPO need TorchRL (see docs/teams.md).
"""

from __future__ import annotations

import functools
import runpy
from typing import Any

import baselines
from baselines.evaluation.comparison import Comparison
from experiments.publish import ROOT, stored

SUITES = ("default", "radius")
SEEDS = (0, 1, 2)
TUNING_SEED = 100  # none of SEEDS, so that no reported run was picked for its luck
VALIDATION_INSTANCES = 64
ROUNDS = 12
STEPS = 599_040  # agent steps: the most whole updates within 600,000
EXAMPLES = {"ppo": "shared_team_policy.py", "mappo": "libraries/with_torchrl_mappo.py"}
LABELS = {"ppo": "Shared PPO", "mappo": "MAPPO"}
BASELINE = "parallel-best-response"
INERTIAS = {  # each form of the baseline, and the options that are tried for it
    "constant inertia": [
        f"rounds={ROUNDS},inertia={chance}" for chance in (0, 0.5, 0.6, 0.65, 0.7, 0.75, 0.8, 0.9)
    ],
    "rising inertia": [
        f"rounds={ROUNDS},inertia={first},final_inertia={last}"
        for first in (0.3, 0.5, 0.7)
        for last in (0.8, 0.9)
    ],
    "four times the rounds": [f"rounds={4 * ROUNDS},inertia={chance}" for chance in (0.75, 0.85)],
}
TRIALS: dict[str, list[dict[str, Any]]] = {"ppo": [], "mappo": []}


def trained(
    algorithm: str, settings: dict[str, Any], seed: int, env_id: str, **instances: Any
) -> Comparison:
    """Train with an example's `train`, and score its drawn and its likeliest actions."""
    train = runpy.run_path(str(ROOT / "examples" / EXAMPLES[algorithm]))["train"]
    model = train(STEPS, seed, env_id, **settings)
    policies = {"drawn": baselines.as_policy(model, deterministic=False), "likeliest": model}
    return baselines.compare(policies, **instances)


def trial(algorithm: str, settings: dict[str, Any]) -> Comparison:
    """One training run with some settings, scored on the validation split of the default id."""
    name = "_".join(f"{key}-{value}" for key, value in settings.items())
    held_out = {"split": "validation", "instances": VALIDATION_INSTANCES}
    run = functools.partial(trained, algorithm, settings, TUNING_SEED, "EdgeCache-v0", **held_out)
    return stored(f"teams/validation_{algorithm}_{name}", run)


def inertia_trials(suite: str) -> Comparison:
    """The baseline with each of its options, on the validation split of a suite's id."""
    policies = {text: f"{BASELINE}:{text}" for texts in INERTIAS.values() for text in texts}
    held_out: dict[str, Any] = {"split": "validation", "instances": VALIDATION_INSTANCES}
    run = functools.partial(baselines.compare, policies, env_id=baselines.SUITES[suite], **held_out)
    return stored(f"teams/validation_inertia_{suite}", run)
