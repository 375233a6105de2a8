"""The generalist's training data: random problems of the training split, solved by the planner."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from baselines.solvers.annealing.planner import planner
from baselines.solvers.problem import Problem
from mec_env import Scenario, ScenarioGenerator
from mec_env.checks import Flags

# Each shape of (nodes, services), and its share of the nodes that are planned.
SHAPES = {
    (2, 5): 0.002,
    (4, 4): 0.03,
    (5, 8): 0.015,
    (7, 3): 0.015,
    (8, 12): 0.025,
    (12, 5): 0.03,
    (12, 8): 0.47,
    (16, 8): 0.07,
    (20, 16): 0.07,
    (24, 32): 0.013,
    (32, 8): 0.1,
    (32, 16): 0.16,
}
_SMALL = {"full": 0.36, "clusters": 0.14, "radius": 0.37, "tree": 0.12, "none": 0.01}
_LARGE = {"full": 0.08, "clusters": 0.04, "radius": 0.68, "tree": 0.2, "none": 0.0}
_NODES, _MOVES_PER_NODE = 20_000, 1_500  # in one part of the dataset


class Sample(NamedTuple):
    """A problem, and the planner's placement for it."""

    problem: Problem
    plan: Flags


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _tree(rng: np.random.Generator, nodes: int) -> list[tuple[int, int]]:
    """A backbone: each node joins an earlier one, often a well-linked one, and some join two."""
    links, ends, hubs, rings = [], [0], rng.random(), rng.random()
    for node in range(1, nodes):
        for _ in range(1 + (rng.random() < rings)):
            other = rng.choice(ends) if rng.random() < hubs else node - rng.geometric(0.3)
            links.append((node, int(other) % node))
        ends += links[-1]
    return links


def _uneven(rng: np.random.Generator, scenario: Scenario) -> Scenario:
    """Demand as real data has it: busy and idle nodes, and services that are rare or unused."""
    nodes, services = scenario.shape
    arrivals = scenario.arrivals.copy()
    if rng.random() < 0.6:
        arrivals *= rng.gamma(_log_uniform(rng, 0.7, 5), size=(nodes, 1))
        arrivals[1:][rng.random(nodes - 1) < rng.choice([0, 0.15])] = 0
    if rng.random() < 0.5:
        arrivals *= np.exp(rng.normal(0, rng.uniform(0.3, 2.5), services))
        arrivals[:, 1:][:, rng.random(services - 1) < 0.04] = 0
    return scenario.replace(arrivals=arrivals * scenario.arrivals.sum() / arrivals.sum())


def draw(rng: np.random.Generator, nodes: int, services: int) -> Scenario:
    """One instance. A small one may have the cloud prices of a network many times its size."""
    kinds = _SMALL if nodes <= 16 else _LARGE
    kind = str(rng.choice(list(kinds), p=list(kinds.values())))
    sparse, usual = kind in ("radius", "tree"), rng.random() < 0.55
    options: dict[str, Any] = {
        "topology": "full" if kind == "tree" else kind,
        "routing": "exact" if usual or rng.random() < 0.9 else "pooled",
        "clusters": max(1, round(nodes / (4 if usual else rng.uniform(2, 8)))),
        "side_m": math.sqrt(nodes / 12) * 100 * (1 if usual else _log_uniform(rng, 0.6, 1.7)),
        "arrival_rate": 200 if kind == "full" and rng.random() < 0.55 else 100,
        "core_mbps": 160 * max(1, nodes / 12),
    }
    if nodes > 16 and sparse:  # it stands for a piece of a larger network, which has less border
        options["side_m"] *= 0.95
    if (nodes > 16 and sparse) or (not usual and rng.random() < 0.5):
        options["outsourcing_weight"] = 6e-4 * _log_uniform(rng, 40, 200) / nodes
    if not usual:
        options |= {
            "arrival_rate": _log_uniform(rng, 15, 280) if rng.random() < 0.6 else 100,
            "skew": rng.uniform(0, 2) if rng.random() < 0.4 else 0.5,
            "shared_popularity": rng.random() < 0.4,
            "cpu_sharing": "workload" if rng.random() < 0.08 else "equal",
            "outsourcing": "share" if rng.random() < 0.04 else "traffic",
        }
        for name in ("node_storage_gb", "gcycles_per_s", "lan_delay_s", "core_mbps"):
            if rng.random() < 0.15:
                ends = np.ravel(options.get(name, getattr(ScenarioGenerator, name)))[[0, -1]]
                options[name] = (
                    ends[0] * _log_uniform(rng, 0.2, 1),
                    ends[1] * _log_uniform(rng, 1, 2.5),
                )
    scenario = ScenarioGenerator(nodes, services, **options, split="train")(rng)
    if kind == "tree":
        scenario = scenario.replace(links=_tree(rng, nodes))
    return _uneven(rng, scenario) if not usual and rng.random() < 0.7 else scenario


def _samples(seed: list[int], nodes: int, services: int) -> Iterator[Sample]:
    """Planned problems without end. Some follow the last, with new demand and a loading price."""
    rng = np.random.default_rng(seed)
    while True:
        problem = Problem(draw(rng, nodes, services), np.zeros((nodes, services), np.bool_), 0, rng)
        for _ in range(rng.choice([1, 3], p=[0.92, 0.08])):
            moves = _MOVES_PER_NODE * nodes * (2 if nodes > 16 else 1)
            yield (sample := Sample(problem, planner(problem, moves).cache))
            drift = rng.normal(0, 0.4, services) + rng.normal(0, 0.2, (nodes, 1))
            moved = problem.scenario.replace(arrivals=problem.scenario.arrivals * np.exp(drift))
            start = sample.plan & (rng.random() < 0.85)
            problem = Problem(moved, start, _log_uniform(rng, 4e-6, 1e-4) * 12 / nodes, rng)


def generate(seed: int, part: int) -> dict[tuple[int, int], list[Sample]]:
    """One part of the dataset, by shape."""
    counts = {shape: math.ceil(share * _NODES / shape[0]) for shape, share in SHAPES.items()}
    return {
        shape: list(itertools.islice(_samples([seed, part, *shape], *shape), count))
        for shape, count in counts.items()
    }
