"""The planner on sparse networks."""

import numpy as np
import pytest

import baselines
import mec_env
from baselines.solvers.annealing.no_links import plan_alone
from baselines.solvers.annealing.planner import default_moves, improve
from baselines.solvers.annealing.region_annealing import cloud_marginals
from baselines.solvers.annealing.sparse_planner import _Search, parts_of, plan_by_regions
from baselines.solvers.annealing.surrogate_routing import anneal_sketch, new_sketch
from baselines.solvers.problem import Problem
from mec_env import formulas, schedule
from tests.helpers import all_placements, extreme_case, varied_case

SPARSE = {"topology": "radius", "routing": "exact"}


def problem_of(scenario, start=None, price=0.0):
    start = np.zeros(scenario.shape, bool) if start is None else start
    return Problem(scenario, start, price, np.random.default_rng(0))


@pytest.mark.parametrize("seed", range(12))
def test_repaired_flows_cost_what_the_scheduler_says(seed):
    sharing = ("equal", "workload")[seed % 2]
    shape = SPARSE | ({"topology": "clusters", "clusters": 9} if seed % 4 == 3 else {})
    options = {"nodes": 40, "side_m": 100 + 15 * seed, "core_mbps": 5000, "cpu_sharing": sharing}
    scenario = mec_env.random_scenario(seed, arrival_rate=20 + 30 * seed, **shape, **options)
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


@pytest.mark.parametrize("seed", range(6))
def test_the_sketch_keeps_the_books_of_its_own_routing(seed):
    sharing = ("equal", "workload")[seed % 2]
    scenario = mec_env.random_scenario(seed, nodes=30, side_m=170, cpu_sharing=sharing, **SPARSE)
    search = _Search(problem_of(scenario))
    prices = cloud_marginals(scenario, np.zeros(8))
    sketch = new_sketch(search.worlds, prices)
    anneal_sketch(search.worlds, search.walk, sketch, 3000, 0.01, 1e-4)
    cache, linked = search.evaluator.cache, np.zeros((30, 30))
    for node in range(30):
        linked[node, scenario.neighbourhood(node)] = 1
    rates = formulas.service_rates(scenario, cache)
    pulls = (rates / formulas.reach_of(scenario)) ** 2
    sent = scenario.arrivals * np.where(linked @ cache > 1, 0.94, 1) / (linked @ pulls + 1e-300)
    offers = pulls * (linked @ (sent * (linked @ cache > 0)))
    loads = np.clip(np.minimum(offers, rates - np.sqrt(rates / prices)), 0, None)
    tolls = scenario.lan_delay_s[:, None] * np.maximum(loads - scenario.arrivals, 0)
    costs = loads / (rates - loads + 1e-300) + tolls + (offers - loads) * prices
    np.testing.assert_allclose(sketch.sites["cost"].T, costs, rtol=1e-6, atol=1e-9)
    assert schedule(scenario, cache).objective < search.result.objective / 2


@pytest.mark.parametrize("seed", range(24))
def test_no_links_give_enumerations_optimum(seed):
    scenario = mec_env.random_scenario(
        seed,
        nodes=3,
        services=3,
        topology="none",
        core_mbps=(160, 25, 12)[seed % 3],
        cpu_sharing=("equal", "workload")[seed % 2],
        outsourcing=("traffic", "share")[seed // 2 % 2],
    )
    problem = problem_of(scenario, np.eye(3, dtype=bool), price=1e-4 * (seed % 5 == 0))

    def cost(cache):
        return schedule(scenario, cache).objective + problem.loading(cache > 0).sum()

    optimum, found = min(map(cost, all_placements(scenario))), plan_alone(problem, 120_000)
    assert found or seed % 3  # an overloaded service leaves it to annealing
    assert cost((found or improve(problem, 20_000)).cache) == pytest.approx(optimum, rel=1e-9)


def test_no_links_are_solved_with_more_services_than_can_be_listed():
    for seed in range(3):
        scenario = mec_env.random_scenario(seed, nodes=5, services=14, topology="none")
        found = plan_alone(problem_of(scenario), 120_000)
        annealed = improve(problem_of(scenario), 60_000)
        assert found.evaluations < 100
        assert schedule(scenario, found.cache).objective == pytest.approx(
            schedule(scenario, annealed.cache).objective, rel=1e-9
        )


@pytest.mark.parametrize("options", [{}, SPARSE | {"side_m": 300}])
def test_the_default_budget_grows_with_the_instance(options):
    sizes = [mec_env.random_scenario(0, nodes=nodes, **options) for nodes in (12, 60, 100)]
    small, middle, large = map(default_moves, sizes)
    assert small < middle < large
