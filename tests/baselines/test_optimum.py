import itertools

import numpy as np
import pytest

import baselines
import mec_env
from baselines.optimum import exact, modes
from tests.helpers import all_placements

SPLITS = {
    "equal": "equal",
    "workload": "workload",
    "weights": [[1, 2, 0], [3, 1, 1], [0, 0, 1], [1, 1, 5]],
}
GRAPHS = {"full": "full", "line": [[0, 1], [1, 2], [2, 3]], "pairs": [[0, 1], [2, 3]]}
CASES = list(itertools.product(("pooled", "exact"), SPLITS, ("traffic", "share"), GRAPHS))


@pytest.mark.parametrize(("routing", "split", "outsourcing", "graph"), CASES)
def test_exact_is_enumeration_and_no_bound_is_above_it(
    routing, split, outsourcing, graph, monkeypatch
):
    seed = CASES.index((routing, split, outsourcing, graph))
    # The last load is one that overloads every placement.
    rate, core = [(60, 160), (250, 160), (150, 20), (120, 40), (900, 20)][seed % 5]
    scenario = mec_env.random_scenario(
        seed, nodes=4, services=3, arrival_rate=rate, core_mbps=core, node_storage_gb=(50, 140)
    ).replace(
        routing=routing, cpu_sharing=SPLITS[split], outsourcing=outsourcing, links=GRAPHS[graph]
    )
    optimum = min(mec_env.schedule(scenario, cache).objective for cache in all_placements(scenario))
    assert 0 < baselines.lagrangian_bound(scenario) <= optimum * (1 + 1e-9)

    def check(moves):
        solution = baselines.solve("exact", scenario, moves=moves, time_limit=30)
        assert solution.objective == pytest.approx(optimum, rel=2e-6)
        assert optimum * (1 - 1e-4) <= solution.bound <= optimum * (1 + 1e-7)

    for moves in (0, 40):  # from poor starts, so that the MILP has to find the optimum itself
        check(moves)
    monkeypatch.setattr(exact, "crew_model", lambda *_: None)
    check(40)
    monkeypatch.setattr(modes, "MAX_LISTED_SERVICES", 2)
    assert baselines.lagrangian_bound(scenario) <= optimum * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_the_milp_finds_the_optimum_at_the_papers_size_from_a_weak_start(seed):
    instance = baselines.load_suite("default")[seed]
    solution = baselines.solve("exact", instance.scenario, seed, moves=1500)
    assert solution.objective == pytest.approx(instance.best, rel=2e-6)
    assert solution.bound <= instance.best * (1 + 1e-9)


def test_without_time_there_is_still_a_placement_and_a_bound():
    instance = baselines.load_suite("heavy")[0]
    solution = baselines.solve("exact:time_limit=0.001,moves=500", instance.scenario)
    assert 0.5 * instance.best < solution.bound <= instance.best <= solution.objective


@pytest.mark.parametrize(
    ("name", "size"), list(zip(baselines.SUITES, (64, 64, 32, 32, 16, 16), strict=True))
)
def test_every_stored_placement_scores_its_value_and_respects_its_bound(name, size):
    suite, preset = baselines.load_suite(name), mec_env.PRESETS[baselines.SUITES[name]]
    assert len(suite) == size
    for seed, (scenario, caches, best, bound) in enumerate(suite):
        slots = [scenario.at(slot) for slot in range(scenario.num_slots)] or [scenario]
        total, before = 0.0, np.zeros(scenario.shape, bool)
        for slot, cache in zip(slots, caches, strict=True):
            total += mec_env.schedule(slot, cache).objective
            total += (
                scenario.loading_price * ((cache & ~before) @ scenario.service_storage_gb).sum()
            )
            before = cache
        assert total == pytest.approx(best, rel=1e-9)
        assert 0.9 * best < bound <= total * (1 + 1e-9)
        reserved = mec_env.random_scenario(seed, **preset, split="suite")
        np.testing.assert_allclose(scenario.arrivals, reserved.arrivals, rtol=1e-6)
