import gymnasium
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from scipy import stats

import baselines
import mec_env
from baselines.agents.distributions import BuiltSets, ListedSets
from baselines.agents.groups import GroupedBuffer
from baselines.agents.network import SET_SIZES
from baselines.agents.pretrained import SHIPPED, load_weights


def test_reordering_services_reorders_the_placement():
    scenario, order = mec_env.random_scenario(0), np.random.default_rng(0).permutation(8)
    fields = ("service_storage_gb", "gcycles_per_task", "mb_per_gcycle")
    shuffled = scenario.replace(
        arrivals=scenario.arrivals[:, order],
        **{field: getattr(scenario, field)[order] for field in fields},
    )
    first, second = (baselines.solve("pretrained", one).cache for one in (scenario, shuffled))
    np.testing.assert_array_equal(first[:, order], second)


@pytest.mark.parametrize("largest", [0.1, 0.7])
def test_built_sets_are_a_distribution_over_those_that_fit(largest):
    generator = torch.Generator().manual_seed(0)
    scores, sizes = (
        torch.randn(1, 6, SET_SIZES, generator=generator) / 2,
        torch.rand(1, 6, generator=generator) * largest,
    )
    sets = torch.arange(64)[:, None] >> torch.arange(6) & 1
    fitting = sets.float() @ sizes[0] <= 1

    def built(rows):
        return BuiltSets(scores.expand(rows, -1, -1), sizes.expand(rows, -1), None)

    chances = built(int(fitting.sum())).log_prob(sets[fitting]).exp().double()
    assert chances.sum() == pytest.approx(1, abs=1e-5)
    draws = built(40_000).get_actions(generator=generator)
    counts = torch.bincount(draws @ (1 << torch.arange(6)), minlength=64)
    assert stats.chisquare(counts[fitting], chances / chances.sum() * 40_000).pvalue > 1e-3
    if fitting.all():
        listed = ListedSets(scores, sizes, None)
        np.testing.assert_allclose(chances, listed.logits[0].exp(), rtol=1e-4)
        assert built(1).get_actions(True).tolist() == sets[listed.get_actions(True)].tolist()


@pytest.mark.parametrize("services", [8, 32])
def test_the_policy_class_trains_saves_and_always_fits(services, tmp_path):
    env = gymnasium.make("EdgeCache-v0", services=services, reward="improvement")
    model = MaskablePPO(baselines.ServicePolicy, env, n_steps=48, batch_size=48, n_epochs=2, seed=0)
    before = model.policy.parameters_to_vector()
    model.learn(96).save(tmp_path / "model")
    loaded = MaskablePPO.load(tmp_path / "model")
    after = loaded.policy.parameters_to_vector()
    assert np.isfinite(after).all()
    assert (after != before).any()
    observation = env.reset(seed=0)[0]
    for _ in range(24):
        observation, _, _, _, info = env.step(loaded.predict(observation)[0])
        assert not info["trimmed"]


def test_advantages_are_stage_returns_standardised_in_the_group():
    box = gymnasium.spaces.Box(0, 1, (1,))
    buffer = GroupedBuffer(
        4, box, gymnasium.spaces.Discrete(2), gamma=0.5, n_envs=2, group=2, stage=2
    )
    buffer.rewards[:] = [[1, 0], [2, 0], [0, 4], [0, 0]]
    buffer.compute_returns_and_advantage(None, None)
    assert buffer.returns.tolist() == [[3, 2], [3, 2], [0, 4], [0, 4]]
    np.testing.assert_allclose(buffer.advantages, [[1, -1], [1, -1], [-1, 1], [-1, 1]], rtol=0.01)


def test_the_shipped_weights_meet_their_targets():
    assert SHIPPED.stat().st_size < 2 * 2**20
    comparison = baselines.compare(["pretrained", "pretrained:samples=64"], "default")
    greedy, sampled = (comparison.summary(label) for label in list(comparison.scores)[1:])
    assert greedy["gap_to_best"]["value"] < 0.03
    assert greedy["ratio_to_ice"]["high"] < 1
    assert sampled["gap_to_best"]["value"] < 0.01
    assert (greedy["evaluations"], sampled["evaluations"]) == (24, 64 * 24)


def test_other_files_are_refused_as_weights(tmp_path):
    torch.save({"a": torch.zeros(1)}, tmp_path / "pickled.pt")
    with pytest.raises(mec_env.InputError, match="not weights"):
        load_weights(tmp_path / "pickled.pt")
