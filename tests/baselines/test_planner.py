"""The planner, above all on sparse networks."""

import numpy as np
import pytest

import baselines
import mec_env
from baselines.solvers.annealing.no_links import plan_without_links
from baselines.solvers.annealing.planner import _anneal, default_moves, improve
from baselines.solvers.annealing.sparse_planner import (
    _SparseSearch,
    connected_components,
    plan_sparse,
)
from baselines.solvers.annealing.surrogate_routing import anneal_surrogate, new_surrogate
from baselines.solvers.heuristics.best_response import best_response
from baselines.solvers.problem import Problem
from baselines.solvers.search_state import start_search
from baselines.solvers.temperature import typical_cost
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
    search = _SparseSearch(problem_of(scenario, price=1e-6 * (seed % 3)))
    for heat in (10.0, 0.3, 0.01):
        search.score()
        search.cool_region(list(range(39)), 1500, heat, heat)  # too few nodes to be scored afresh
        cache = search.evaluator.cache
        result = schedule(scenario, cache)
        np.testing.assert_allclose(search.routing.totals[0]["cost"], result.cost, rtol=1e-5)
        total = result.objective + search.problem.loading(cache).sum()
        assert search.state.scalars["cost"].item() == pytest.approx(total, rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_refuses_no_move_that_would_help(seed):
    scenario = mec_env.random_scenario(seed, nodes=20, services=3, side_m=130, **SPARSE)
    search = _SparseSearch(problem_of(scenario))
    for _ in range(2):
        search.cool_region(list(range(20)), 30_000, 1e-9, 1e-9)
    for node in range(20):
        least = search.evaluator.what_if(node, np.vstack([np.eye(3), 1 - np.eye(3)])).min()
        assert least >= search.result.objective * (1 - 1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_a_network_in_components_is_solved_to_enumerations_optimum(seed):
    scenario = mec_env.random_scenario(
        seed,
        nodes=6,
        services=2,
        node_storage_gb=(40, 110),
        core_mbps=(1600, 30)[seed % 2],
        arrival_rate=150,
    ).replace(links=[[0, 1], [1, 2], [3, 4]], routing="exact")
    assert connected_components(scenario) == [[0, 1, 2], [3, 4], [5]]
    assert (plan_sparse(problem_of(scenario), 6000) is None) == seed % 2  # a busy cloud link
    optimum = min(schedule(scenario, cache).objective for cache in all_placements(scenario))
    assert baselines.solve("planner", scenario, moves=6000).objective == pytest.approx(optimum)


@pytest.mark.parametrize("case", [extreme_case, lambda seed: varied_case(seed, **SPARSE)])
def test_at_any_scale_a_random_start_is_improved_to_a_local_optimum(case):
    over_start, over_descent = [], []
    for seed in range(60):
        scenario, start = case(seed)
        if scenario.neighbours.grouped:
            continue
        if found := plan_sparse(problem_of(scenario, start), 2000):
            objective = schedule(scenario, found.cache).objective
            descent = best_response(problem_of(scenario, found.cache)).cache
            over_start.append(objective / schedule(scenario, start).objective)
            over_descent.append(objective / schedule(scenario, descent).objective)
    assert len(over_start) >= 25  # the others have a busy cloud link
    assert max(over_start) <= 1
    assert np.mean(np.less(over_start, 1)) > 0.85
    assert max(over_descent) < 1.0001


@pytest.mark.parametrize("seed", range(6))
def test_the_surrogate_tracks_the_costs_of_its_own_routing(seed):
    weights = np.random.default_rng(seed).integers(0, 3, (30, 8))  # some sets have only zeros
    sharing = ("equal", "workload", weights)[seed % 3]
    scenario = mec_env.random_scenario(seed, nodes=30, side_m=170, cpu_sharing=sharing, **SPARSE)
    search = _SparseSearch(problem_of(scenario))
    prices = formulas.cloud_marginal_costs(scenario, np.zeros(8))
    surrogate = new_surrogate(search.worlds, prices)
    anneal_surrogate(search.worlds, search.state, surrogate, 3000, 0.01, 1e-4)
    cache, linked = search.evaluator.cache, np.zeros((30, 30))
    for node in range(30):
        linked[node, scenario.neighbourhood(node)] = 1
    rates = formulas.service_rates(scenario, cache)
    np.testing.assert_allclose(surrogate.cells["rate"].T, rates, rtol=1e-12)
    attractions = (rates / formulas.reach_of(scenario)) ** 2
    replicas = linked @ (rates > 0)
    sent = scenario.arrivals * np.where(replicas > 1, 0.94, 1) / (linked @ attractions + 1e-300)
    offers = attractions * (linked @ (sent * (replicas > 0)))
    loads = np.clip(np.minimum(offers, rates - np.sqrt(rates / prices)), 0, None)
    imports = scenario.lan_delay_s[:, None] * np.maximum(loads - scenario.arrivals, 0)
    costs = loads / (rates - loads + 1e-300) + imports + (offers - loads) * prices
    np.testing.assert_allclose(surrogate.cells["cost"].T, costs, rtol=1e-6, atol=1e-9)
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

    optimum, found = min(map(cost, all_placements(scenario))), plan_without_links(problem, 120_000)
    assert found or seed % 3  # an overloaded service leaves it to annealing
    assert cost((found or improve(problem, 20_000)).cache) == pytest.approx(optimum, rel=1e-9)


def test_no_links_are_solved_with_more_services_than_can_be_listed():
    for seed in range(3):
        scenario = mec_env.random_scenario(seed, nodes=5, services=14, topology="none")
        found = plan_without_links(problem_of(scenario), 120_000)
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


@pytest.mark.parametrize(
    ("costs", "unserved", "expected"),
    [
        ([1.0, 4.0, 0.0], [0, 0, 0], 2.0),  # a service with no demand is left out
        ([60.0, 1e-30], [0, 0], 60**0.5),  # a free one counts as a thirtieth of the mean
        ([1e-3, 1e3], [0, 5], 1.0),  # an overloaded one does not raise that floor
        ([0.0, 0.0], [0, 0], 1e-12),
    ],
)
def test_the_unit_of_temperature_is_a_floored_geometric_mean(costs, unserved, expected):
    unit = typical_cost(np.array(costs), np.array(unserved, float))
    assert unit == pytest.approx(expected, rel=1e-12, abs=0)


def test_without_demand_the_planner_is_cold_and_loads_nothing():
    scenario = mec_env.random_scenario(0).replace(arrivals=np.zeros((12, 8)))
    evaluator, state = start_search(problem_of(scenario, price=1e-6))
    _anneal(evaluator.worlds, state, 500, 0.08, 0.004)
    assert state.scalars["evaluations"] > 100
    assert not evaluator.cache.any()


@pytest.mark.parametrize("options", [{}, SPARSE])
def test_improving_begins_at_the_placement_that_it_is_given(options):
    scenario = mec_env.random_scenario(0, **options)
    good = baselines.solve("planner", scenario, moves=5000).cache
    np.testing.assert_array_equal(improve(problem_of(scenario), 0, good).cache, good)


def test_reheating_regions_brings_a_radius_graph_near_its_optimum():
    suite = baselines.load_suite("radius")[:6]
    found = [baselines.solve("planner", one.scenario, moves=100_000) for one in suite]
    ratios = [new.objective / one.best for new, one in zip(found, suite, strict=True)]
    assert np.mean(ratios) < 1.009  # without that step it is 1.015


def test_each_sparse_step_counts_the_price_of_loading():
    scenario = mec_env.random_scenario(0, **SPARSE)
    search = _SparseSearch(problem_of(scenario, price=1.0))
    search.cool_surrogate(500, 1e-9, 1e-9)
    assert not search.evaluator.cache.any()
    search.cool_region(list(range(12)), 500, 1e-9, 1e-9)
    assert not search.evaluator.cache.any()
    empty = search.result.objective
    search.evaluator.schedule(baselines.solve("planner", scenario, moves=2000).cache)
    search.score()
    assert search.result.objective < empty
    assert not search.best.any()


def test_no_links_are_proved_quickly_with_a_price_of_loading():
    scenario = mec_env.random_scenario(0, topology="none")
    problem = problem_of(scenario, baselines.solve("greedy", scenario).cache, price=3e-5)
    found, annealed = plan_without_links(problem, 120_000), improve(problem, 20_000)
    proved, other = (
        schedule(scenario, one.cache).objective + problem.loading(one.cache).sum()
        for one in (found, annealed)
    )
    assert found.evaluations < 100
    assert problem.loading(found.cache).sum() > 0
    assert proved <= other * (1 + 1e-9)
