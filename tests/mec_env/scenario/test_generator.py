from typing import get_type_hints

import numpy as np
import pytest
from scipy import stats

from mec_env import InputError, random_scenario
from mec_env.scenario import GeneratorOptions, ScenarioGenerator


@pytest.mark.parametrize(
    ("field", "low", "high"),
    [
        ("service_storage_gb", 20, 80),
        ("gcycles_per_task", 0.1, 0.5),
        ("mb_per_gcycle", 0.1, 1),
        ("node_storage_gb", 100, 200),
        ("gcycles_per_s", 50, 100),
        ("lan_delay_s", 0.001, 0.005),
    ],
)
def test_ranges_are_the_papers_and_adjustable(field, low, high):
    values = np.concatenate([getattr(random_scenario(seed), field) for seed in range(60)])
    assert stats.kstest(values, "uniform", (low, high - low)).pvalue > 1e-3
    changed = getattr(random_scenario(0, **{field: (300, 301)}), field)
    assert ((changed >= 300) & (changed <= 301)).all()


def test_popularity_is_zipf_in_each_nodes_own_order():
    arrivals = random_scenario(0, nodes=800, arrival_rate=40).arrivals
    totals, zipf = arrivals.sum(axis=1), np.arange(1, 9) ** -0.5
    assert stats.kstest(totals, "uniform", (20, 40)).pvalue > 1e-3
    assert np.allclose(-np.sort(-arrivals) / totals[:, None], zipf / zipf.sum())
    assert stats.chisquare(np.bincount(arrivals.argmax(axis=1))).pvalue > 1e-3
    assert len(set(random_scenario(0, shared_popularity=True).arrivals.argmax(axis=1))) == 1


def test_clusters_are_consecutive_nodes():
    scenario = random_scenario(0, topology="clusters")
    assert scenario.neighbourhood(5).tolist() == [4, 5, 6, 7]
    assert len(scenario.links) == 18


def test_all_bits_of_a_seed_count_and_splits_differ():
    seeds = [0, 2**32, 2**63, 2**64, 2**64 - 1]
    splits = ("train", "validation", "test", "suite")
    assert len({random_scenario(seed, split=split) for seed in seeds for split in splits}) == 20


def test_demand_cycles_drifts_and_flashes():
    still = {"slots": 48, "daily_swing": 0, "drift": 0, "flash_probability": 0}
    base = random_scenario(0).arrivals
    assert np.allclose(random_scenario(0, **still).trace, base)
    cycle = random_scenario(0, **still | {"daily_swing": 0.4}).trace / base
    assert np.allclose(cycle[:24], cycle[24:], rtol=1e-5)
    assert (cycle.min(), cycle.max()) == pytest.approx((0.6, 1.4), abs=0.01)
    drift = np.log(random_scenario(0, **still | {"drift": 0.2}).trace / base)[:, 0]
    assert np.diff(drift, axis=0).std() == pytest.approx(0.2, rel=0.2)
    flash = random_scenario(0, **still | {"flash_probability": 0.3}).trace / base
    assert 2 < flash.max() <= 4
    assert flash.min() == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nodes": 5001}, "nodes is 5001.*5,000"),
        ({"services": 1001}, "services is 1001"),
        ({"nodes": 2.5}, "whole number"),
        ({"arival_rate": 1}, "did you mean 'arrival_rate'"),
        ({"gcycles_per_s": (2, 1)}, r"\(low, high\)"),
        ({"topology": "clusters", "clusters": 13}, "clusters is 13"),
        ({"seed": -1}, "seed is -1"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        random_scenario(**options)


def test_the_typed_options_are_the_generators_fields():
    assert get_type_hints(GeneratorOptions) == get_type_hints(ScenarioGenerator)
    assert not GeneratorOptions.__required_keys__
