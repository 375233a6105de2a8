import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

import mec_env
from tests.helpers import legal_action


@pytest.mark.parametrize("price", [0.0, 1e-4])
def test_rewards_and_costs_follow_the_slots(price):
    env = gymnasium.make("EdgeCacheDynamic-v0", slots=4, loading_price=price).unwrapped
    env.reset(seed=0)
    scenario, rng, total = env.scenario, np.random.default_rng(0), 0.0
    for time in range(48):
        before = env.cache
        _, reward, done, _, info = env.step(legal_action(env, rng))
        objective = mec_env.schedule(scenario.at(time // 12), env.cache).objective
        loading = price * ((env.cache & ~before) @ scenario.service_storage_gb).sum()
        assert (info["objective"], info["loading_cost"]) == pytest.approx((objective, loading))
        assert reward == -(info["objective"] + info["loading_cost"])
        total += loading + objective * (time % 12 == 11)
    assert done
    assert info["total_cost"] == pytest.approx(total)


def test_each_slots_improvements_sum_to_the_log_of_its_cost():
    env = gymnasium.make("EdgeCacheDynamic-v0", slots=3, reward="improvement").unwrapped
    first, rng = env.reset(seed=0)[1]["objective"], np.random.default_rng(0)
    for _ in range(3):
        steps = [env.step(legal_action(env, rng)) for _ in range(12)]
        cost = steps[-1][4]["objective"] + sum(step[4]["loading_cost"] for step in steps)
        assert sum(step[1] for step in steps) == pytest.approx(np.log(first / cost))


@pytest.mark.parametrize("observation", ["flat", "full"])
def test_the_future_is_not_observed(observation):
    scenario = mec_env.random_scenario(0, slots=4)
    other = scenario.replace(trace=scenario.trace * np.array([1, 1, 3, 3])[:, None, None])
    envs = [
        mec_env.EdgeCacheEnv(scenario=one, observation=observation) for one in (scenario, other)
    ]
    assert data_equivalence(*(env.reset(seed=0) for env in envs), exact=True)
    same = [data_equivalence(*(env.step(1)[0] for env in envs), exact=True) for _ in range(24)]
    assert same == [True] * 23 + [False]


def test_short_episodes_are_windows_of_the_trace():
    scenario = mec_env.random_scenario(0, nodes=2, slots=6)
    env = mec_env.EdgeCacheEnv(scenario=scenario, slots=3)
    windows = set()
    for seed in range(30):
        info = env.reset(seed=seed)[1]
        assert info["objective"] == mec_env.schedule(env.scenario, env.cache).objective
        windows.add(env.scenario)
    assert windows == {scenario.window(start, start + 3) for start in range(4)}
