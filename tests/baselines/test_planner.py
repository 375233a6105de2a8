"""The planner on sparse networks."""

import numpy as np
import pytest

import baselines
import mec_env
from baselines.planner.regions import _Search, parts_of, plan_by_regions
from baselines.search.problem import Problem
from mec_env import schedule
from tests.helpers import all_placements, extreme_case, varied_case

SPARSE = {"topology": "radius", "routing": "exact"}


def problem_of(scenario, start=None, price=0.0):
    start = np.zeros(scenario.shape, bool) if start is None else start
    return Problem(scenario, start, price, np.random.default_rng(0))


@pytest.mark.parametrize("seed", range(12))
def test_repaired_flows_cost_what_the_scheduler_says(seed):
    sharing = ("equal", "workload")[seed % 2]
    options = {"nodes": 40, "side_m": 100 + 15 * seed, "core_mbps": 5000, "cpu_sharing": sharing}
    scenario = mec_env.random_scenario(seed, arrival_rate=20 + 30 * seed, **SPARSE, **options)
    scenario = scenario.replace(arrivals=scenario.arrivals * (np.arange(40) % 7 > 0)[:, None])
    search = _Search(problem_of(scenario, price=1e-6 * (seed % 3)))
    for heat in (10.0, 0.3, 0.01):
        search.score()
        search.cool(list(range(39)), 1500, heat, heat)  # too few nodes to be scored afresh
        cache = search.evaluator.cache
        result = schedule(scenario, cache)
        np.testing.assert_allclose(search.forest.totals[0]["cost"], result.cost, rtol=1e-5)
        total = result.objective + search.problem.loading(cache).sum()
        assert search.walk.states["cost"].item() == pytest.approx(total, rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_refuses_no_move_that_would_help(seed):
    scenario = mec_env.random_scenario(seed, nodes=20, services=3, side_m=130, **SPARSE)
    search = _Search(problem_of(scenario))
    for _ in range(2):
        search.cool(list(range(20)), 30_000, 1e-9, 1e-9)
    for node in range(20):
        least = search.evaluator.what_if(node, np.vstack([np.eye(3), 1 - np.eye(3)])).min()
        assert least >= search.result.objective * (1 - 1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_a_network_in_parts_is_solved_to_enumerations_optimum(seed):
    scenario = mec_env.random_scenario(
        seed,
        nodes=6,
        services=2,
        node_storage_gb=(40, 110),
        core_mbps=(1600, 30)[seed % 2],
        arrival_rate=150,
    ).replace(links=[[0, 1], [1, 2], [3, 4]], routing="exact")
    assert parts_of(scenario) == [[0, 1, 2], [3, 4], [5]]
    assert (plan_by_regions(problem_of(scenario), 6000) is None) == seed % 2  # a busy cloud link
    optimum = min(schedule(scenario, cache).objective for cache in all_placements(scenario))
    assert baselines.solve("planner", scenario, moves=6000).objective == pytest.approx(optimum)


@pytest.mark.parametrize("case", [extreme_case, lambda seed: varied_case(seed, **SPARSE)])
def test_any_scale_ends_no_worse_than_its_start(case):
    for seed in range(60):
        scenario, start = case(seed)
        if not scenario.neighbours.grouped and (
            found := plan_by_regions(problem_of(scenario, start), 2000)
        ):
            assert schedule(scenario, found.cache).objective <= schedule(scenario, start).objective
