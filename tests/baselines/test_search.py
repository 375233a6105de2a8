import numpy as np
import pytest
from scipy import special, stats

import baselines
import mec_env
from baselines.solvers.feasible_sets import candidate_sets, feasible_sets, random_sets
from baselines.solvers.ice.as_agent import accepts
from mec_env import schedule
from mec_env.scheduling.reference import reference_objective
from tests.helpers import all_placements


@pytest.mark.parametrize("omega", [0.01, 0.05])
def test_ice_visits_placements_as_theorem_1_says(omega):
    # The nodes have different numbers of feasible sets, which the theorem's proof does not cover.
    scenario = mec_env.random_scenario(3, nodes=2, services=3).replace(
        service_storage_gb=[30, 40, 60], node_storage_gb=[75, 130]
    )
    objectives = np.array(
        [reference_objective(scenario, cache) for cache in all_placements(scenario)]
    )
    trace = baselines.solve("ice", scenario, omega=omega, iterations=600_000).trace[1000::60]
    distances = np.abs(trace[:, None] - objectives)
    assert distances.min(axis=1).max() < 1e-9 < 1e-7 < np.diff(np.sort(objectives)).min()
    visits = np.bincount(distances.argmin(axis=1), minlength=len(objectives))

    def p_value(temperature):
        expected = special.softmax(-objectives / temperature) * len(trace)
        bins = np.where(expected > 10, np.arange(len(expected)), expected.argmax())
        seen, due = (np.bincount(bins, counts)[np.unique(bins)] for counts in (visits, expected))
        return stats.chisquare(seen, due).pvalue

    assert p_value(omega) > 1e-3
    assert p_value(1.3 * omega) < 1e-6


def test_ice_returns_the_best_placement_of_its_trace():
    solution = baselines.solve("ice:omega=0.01,iterations=500", mec_env.random_scenario(0))
    assert (len(solution.trace), solution.evaluations) == (500, 500)
    assert solution.objective == pytest.approx(solution.trace.min())
    assert solution.trace[-1] > solution.objective
    assert (
        np.diff(baselines.solve("ice:omega=1e-12", mec_env.random_scenario(0)).trace) < 1e-9
    ).all()


def test_tuned_ice_is_near_the_optimum_whatever_the_unit_of_time():
    suite = baselines.load_suite("default")[:8]
    found = [baselines.solve("ice-tuned", one.scenario) for one in suite]
    assert np.mean([new.objective / one.best for new, one in zip(found, suite, strict=True)]) < 1.04
    assert (len(found[0].trace), found[0].evaluations) == (100_000, 100_000)
    assert found[0].objective == pytest.approx(found[0].trace.min())
    scenario = suite[0].scenario
    powers = {"arrivals": 1, "gcycles_per_s": 1, "core_mbps": 1, "epsilon": 1}
    powers |= {"lan_delay_s": -1, "outsourcing_weight": -2}
    faster = scenario.replace(
        **{key: getattr(scenario, key) * 1024.0**power for key, power in powers.items()}
    )
    assert baselines.solve("ice-tuned", faster).objective == pytest.approx(
        found[0].objective / 1024
    )


def test_nearly_free_services_do_not_freeze_tuned_ice():
    free = {"core_mbps": [1e9] * 3 + [160] * 5, "outsourcing_weight": [0] * 3 + [6e-4] * 5}
    scenarios = [mec_env.random_scenario(seed).replace(**free) for seed in range(5)]
    tuned, plain = (
        np.mean([baselines.solve(name, one).objective for one in scenarios])
        for name in ("ice-tuned", "ice")
    )
    assert tuned < 0.99 * plain


def test_the_acceptance_rule_is_logistic_and_does_not_overflow():
    rng = np.random.default_rng(0)
    assert np.mean([accepts(2.0, 2.0, rng) for _ in range(20_000)]) == pytest.approx(
        1 / (1 + np.e), abs=0.01
    )
    assert (accepts(10.0, 1e-12, rng), accepts(-10.0, 1e-12, rng)) == (False, True)


@pytest.mark.parametrize(("services", "storage"), [(8, 120), (14, 110), (14, 25), (13, 400)])
def test_proposals_are_uniform_over_the_sets_that_fit(services, storage):
    scenario = mec_env.random_scenario(1, nodes=1, services=services, node_storage_gb=storage)
    sets = np.arange(2**services)[:, None] >> np.arange(services) & 1
    fitting = sets @ scenario.service_storage_gb <= storage
    draws = random_sets(feasible_sets(scenario), np.zeros(100_000), np.random.default_rng(0))
    counts = np.bincount(draws @ (1 << np.arange(services)), minlength=len(sets))
    assert counts[~fitting].sum() == 0
    assert fitting.sum() == 1 or stats.chisquare(counts[fitting]).pvalue > 1e-3


def test_greedy_skips_what_does_not_fit_and_has_no_links():
    scenario = mec_env.random_scenario(0, nodes=2, services=4).replace(
        service_storage_gb=[60, 50, 30, 20],
        node_storage_gb=[100, 70],
        arrivals=[[9, 8, 7, 6], [1, 4, 3, 2]],
    )
    alone, linked = (baselines.solve("greedy", scenario, cooperate=flag) for flag in (False, True))
    assert alone.cache.tolist() == linked.cache.tolist() == [[1, 0, 1, 0], [0, 1, 0, 1]]
    assert alone.objective == pytest.approx(
        reference_objective(scenario.replace(links="none"), alone.cache)
    )
    assert linked.objective == pytest.approx(reference_objective(scenario, alone.cache))
    assert linked.objective < alone.objective


def test_noncooperation_is_ice_without_links():
    scenario = mec_env.random_scenario(0)
    unlinked = baselines.solve("ice", scenario.replace(links="none"))
    assert baselines.solve("noncooperative", scenario).objective == unlinked.objective


def test_no_node_can_improve_on_best_response():
    scenario = mec_env.random_scenario(0, nodes=3, services=3, topology="radius", routing="exact")
    solution = baselines.solve("best-response", scenario)
    nearby = [c for c in all_placements(scenario) if (c != solution.cache).any(axis=1).sum() == 1]
    assert min(schedule(scenario, cache).objective for cache in nearby) >= solution.objective * (
        1 - 1e-9
    )


def test_the_planner_is_within_one_percent_on_the_default_suite():
    suite = baselines.load_suite("default")[:8]
    assert (
        np.mean([baselines.solve("planner", one.scenario).objective / one.best for one in suite])
        < 1.01
    )


@pytest.mark.parametrize("name", ["planner", "best-response", "ice"])
def test_a_high_loading_price_keeps_price_aware_searches_still(name):
    scenario = mec_env.random_scenario(
        0, nodes=4, services=4, slots=5, drift=0.5, loading_price=1e-3
    )
    aware, blind = (baselines.solve(name, scenario, price_aware=flag) for flag in (True, False))
    assert aware.loading_cost < blind.loading_cost
    assert aware.objective < blind.objective


def test_a_fixed_placement_is_loaded_once():
    scenario = mec_env.random_scenario(0, slots=4, loading_price=1e-5)
    solution = baselines.solve("planner:fixed=true,moves=5000", scenario)
    assert (solution.caches == solution.cache).all()
    assert solution.loading_cost == pytest.approx(
        1e-5 * (solution.cache @ scenario.service_storage_gb).sum()
    )


def test_above_12_services_a_node_considers_every_set_one_change_away():
    scenario = mec_env.random_scenario(0, nodes=1, services=13, node_storage_gb=170)
    current = np.arange(13) < 3
    sets = np.arange(2**13)[:, None] >> np.arange(13) & 1 > 0
    added, dropped = (sets & ~current).sum(axis=1), (~sets & current).sum(axis=1)
    near = (np.maximum(added, dropped) == 1) | (sets.sum(axis=1) == 1)
    expected = sets[near & (sets @ scenario.service_storage_gb <= 170)]
    assert 16 < len(expected) < near.sum()
    assert set(map(tuple, candidate_sets(scenario, 0, current))) == set(map(tuple, expected))
