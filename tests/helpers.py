import itertools
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import mec_env

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
COMMAND = [sys.executable, "-m", "baselines.cli"]


def fitting_cache(scenario, rng, density=0.5):
    """A random placement that fits."""
    cache = rng.random(scenario.shape) < density
    for row, storage in zip(cache, scenario.node_storage_gb, strict=True):
        while row @ scenario.service_storage_gb > storage:
            row[rng.choice(np.flatnonzero(row))] = False
    return cache


def varied_case(seed, **fixed):
    """A scenario from all corners of the model, and a placement for it."""
    rng = np.random.default_rng(seed)
    nodes, services = int(rng.integers(1, 14)), int(rng.integers(1, 5))
    options = {
        "nodes": nodes,
        "services": services,
        "arrival_rate": float(rng.choice([5, 50, 100, 200, 400])),
        "topology": str(rng.choice(["full", "none", "clusters", "radius", "radius"])),
        "clusters": int(rng.integers(1, nodes + 1)),
        "radius_m": float(rng.uniform(25, 60)),
        "cpu_sharing": ["equal", "workload", rng.integers(0, 4, (nodes, services))][seed % 3],
        "outsourcing": str(rng.choice(["traffic", "share"])),
        "epsilon": float(rng.choice([0.1, 0.1, 30])),
    }
    if seed % 5 == 0:  # identical nodes, so that everything ties
        options |= {"gcycles_per_s": 50, "lan_delay_s": 0.002, "arrival_spread": 1, "skew": 0}
    scenario = mec_env.random_scenario(seed, **options | fixed)
    if seed % 4 == 0:
        idle = rng.random(scenario.shape) < 0.3
        idle[0] = False
        scenario = scenario.replace(arrivals=scenario.arrivals * ~idle)
    return scenario, fitting_cache(scenario, rng, rng.random())


def all_placements(scenario):
    """Every placement that fits."""
    sets = np.array(list(itertools.product([False, True], repeat=scenario.num_services)))
    fitting = [
        sets[sets @ scenario.service_storage_gb <= room] for room in scenario.node_storage_gb
    ]
    return [np.array(rows) for rows in itertools.product(*fitting)]


def legal_action(env, rng):
    """A random action from the mask; a MultiBinary one may still be too large."""
    mask = env.unwrapped.action_masks()
    if env.action_space.dtype == np.float32:
        return rng.uniform(-1, 1, env.action_space.shape).astype(np.float32)
    if env.action_space.shape:
        return (mask[1::2] & (rng.random(len(mask) // 2) < 0.1)).astype(np.int8)
    return int(rng.choice(np.flatnonzero(mask)))


def python(code, **environment):
    """The output of some code in a new process."""
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def wait_for(condition, seconds=180):
    """Poll until a condition holds, and give its value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return value


def agrees(value, expected, rel):
    """Whether two objectives are close, or both None for an overload."""
    return (
        value is expected if None in (value, expected) else abs(value - expected) <= rel * expected
    )


def extreme_case(seed, **fixed):
    """A scenario whose rates, delays and prices each have a scale of their own, and a placement."""
    rng = np.random.default_rng(seed)

    def scaled(low, high):
        return float(10 ** rng.uniform(low, high))

    cpu, delay = scaled(0, 7), scaled(-8, 0)
    options = {
        "nodes": int(rng.integers(3, 10)),
        "services": 2,
        "topology": "radius",
        "radius_m": 55,
        "routing": "exact",
        "arrival_rate": cpu * scaled(-6, 0.5),
        "gcycles_per_s": (cpu / 10, cpu),
        "lan_delay_s": (delay / 5, delay),
        "core_mbps": cpu * scaled(-3, 1),
        "outsourcing_weight": scaled(-6, 1),
        "epsilon": scaled(-4, 0),
    }
    scenario = mec_env.random_scenario(seed, **options | fixed)
    if seed % 2:  # rare services and quiet nodes
        rare = 10 ** (rng.uniform(-12, 0, scenario.shape) * (rng.random(scenario.shape) < 0.4))
        scenario = scenario.replace(arrivals=scenario.arrivals * rare)
    return scenario, fitting_cache(scenario, rng, rng.random())


def last_on_record(past):
    """A predictor for `forecast`. It reads the end of whatever array its argument is a view of."""
    return (past if past.base is None else past.base)[-1]
