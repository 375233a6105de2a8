from importlib.metadata import version

import numpy as np
import pytest
from pettingzoo.test import api_test, parallel_api_test, parallel_seed_test, seed_test

import mec_env

SETUPS = [
    ("EdgeCacheRanked-v0", {"order": "random"}),
    ("EdgeCache-v0", {}),
    ("EdgeCacheClusters-v0", {"order": "random", "rounds": 3}),
    ("EdgeCacheSmall-v0", {"action": "multibinary"}),
    ("EdgeCacheDynamic-v0", {"slots": 3}),
]


@pytest.mark.filterwarnings("ignore:Observation", "ignore:We recommend agents")
@pytest.mark.parametrize(("env_id", "options"), SETUPS)
def test_pettingzoos_own_tests_pass(env_id, options, capsys):
    if "action" not in options or version("pettingzoo") >= "1.28":  # older ones cannot draw flags
        parallel_api_test(mec_env.parallel_env(env_id, **options), 50)
    api_test(mec_env.aec_env(env_id, **options), 100)
    parallel_seed_test(lambda: mec_env.parallel_env(env_id, **options))
    seed_test(lambda: mec_env.aec_env(env_id, **options), 50)
    assert "Passed API test" in capsys.readouterr().out


def test_turns_are_the_single_environments_steps():
    team, single = mec_env.aec_env(order="random"), mec_env.EdgeCacheEnv(order="random")
    team.reset(seed=3)
    observation = single.reset(seed=3)[0]
    for _ in range(24):
        assert team.agent_selection == f"n{single.node}"
        team.observe("n0")
        seen = team.last()[0]
        np.testing.assert_array_equal(seen["observation"], observation)
        np.testing.assert_array_equal(seen["action_mask"], single.action_masks())
        action = team.action_space(team.agent_selection).sample(seen["action_mask"])
        team.step(action)
        observation, reward = single.step(action)[:2]
        assert set(team.rewards.values()) == {reward}
    assert all(team.terminations.values())


def test_a_parallel_step_is_rewarded_by_the_joint_placement():
    team = mec_env.parallel_env("EdgeCacheDynamic-v0", slots=2)
    observations, scenario = team.reset(seed=0)[0], team.scenario
    cpu = [seen["observation"][mec_env.FEATURES.index("cpu")] for seen in observations.values()]
    np.testing.assert_allclose(cpu, scenario.gcycles_per_s / 75, rtol=1e-6)
    with pytest.raises(mec_env.InputError, match="'n11' has no action"):
        team.step(dict.fromkeys(team.agents[:11], 1))
    rewards = team.step({agent: 1 << node % 8 for node, agent in enumerate(team.agents)})[1]
    cache = np.eye(8)[np.arange(12) % 8]
    loading = scenario.loading_price * (cache @ scenario.service_storage_gb).sum()
    cost = mec_env.schedule(scenario.at(0), cache).objective + loading
    assert list(rewards.values()) == pytest.approx([-cost] * 12)
