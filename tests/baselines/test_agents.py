import copy

import gymnasium
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from scipy import stats
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.distributions import Distribution, kl_divergence

import baselines
import mec_env
from baselines.agents.distributions import BuiltSets, ListedSets, _membership
from baselines.agents.group_ppo import GroupPPO
from baselines.agents.groups import GroupedBuffer
from baselines.agents.network import AHEAD, SET_SIZES, foresight_loss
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
@pytest.mark.parametrize("algorithm", [MaskablePPO, PPO, A2C])
def test_the_policy_class_trains_saves_and_always_fits(algorithm, services, tmp_path):
    env = gymnasium.make("EdgeCache-v0", services=services, reward="improvement")
    hyper = {} if algorithm is A2C else {"batch_size": 48, "n_epochs": 2}
    model = algorithm(baselines.ServicePolicy, env, n_steps=48, seed=0, **hyper)
    before = model.policy.parameters_to_vector()
    model.learn(96).save(tmp_path / "model")
    loaded = algorithm.load(tmp_path / "model")
    after = loaded.policy.parameters_to_vector()
    assert np.isfinite(after).all()
    assert (after != before).any()
    observation = env.reset(seed=0)[0]
    for _ in range(24):
        observation, _, _, _, info = env.step(loaded.predict(observation)[0])
        assert not info["trimmed"]


def policy_and_observations(services):
    envs = mec_env.make_sb3_vec_env("EdgeCache-v0", 6, seed=0, services=services)
    policy = PPO(baselines.ServicePolicy, envs, seed=0).policy
    return policy, torch.from_numpy(envs.reset()), envs.action_masks()


@pytest.mark.parametrize("services", [5, 14])
def test_the_distribution_has_the_interface_of_sb3(services):
    policy, observations, masks = policy_and_observations(services)
    chances = policy.get_distribution(observations)
    assert isinstance(chances, Distribution)
    best, masks = chances.mode(), masks.copy()
    assert best.tolist() == policy.predict(observations.numpy(), deterministic=True)[0].tolist()
    before = chances.log_prob(best)

    masks[:, 1::2] = False  # as Discrete, the sets with service 0; as MultiBinary, every service
    chances.apply_masking(masks)
    assert not any((chances.sample() % 2).any() for _ in range(20))
    chances.apply_masking(None)
    assert torch.equal(chances.log_prob(best), before)

    scores = chances.proba_distribution_net(3)(torch.randn(2, services, 3))
    sizes = torch.full((2, services), 0.6)
    drawn, log_prob = chances.log_prob_from_params(scores, sizes)
    assert torch.equal(log_prob, type(chances)(scores, sizes).log_prob(drawn))
    assert torch.equal(chances.actions_from_params(scores, sizes, True), chances.mode())
    copy.deepcopy(policy)


def test_discrete_probabilities_can_be_read():
    policy, observations, masks = policy_and_observations(8)
    chances = policy.get_distribution(observations)
    probs = chances.distribution.probs.detach()
    np.testing.assert_array_equal(probs > 0, masks)
    np.testing.assert_allclose(stats.entropy(probs, axis=1), chances.entropy().detach(), rtol=1e-4)
    for action in (0, 1, 4):
        log_prob = policy.evaluate_actions(observations, torch.full((6,), action))[1].detach()
        np.testing.assert_allclose(probs[:, action], log_prob.exp(), rtol=1e-4)
    assert kl_divergence(chances, policy.get_distribution(observations)).tolist() == [0] * 6


class Likeliest(torch.nn.Module):
    def __init__(self, policy):
        super().__init__()
        self.policy = policy

    def forward(self, observations):
        return self.policy(observations, deterministic=True)[0]


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("services", [5, 14])
def test_a_trace_serves_other_observations_and_leaves_nothing_behind(services):
    policy, observations, _ = policy_and_observations(services)
    with torch.no_grad():
        policy.network.score.bias.copy_(torch.arange(SET_SIZES))  # as many services as fit
    crowded = observations[:2].reshape(2, services, -1).clone()
    crowded[..., mec_env.FEATURES.index("size_over_storage")] = 0.9
    _membership.cache_clear()
    traced = torch.jit.trace(Likeliest(policy), crowded.flatten(1))
    assert torch.equal(traced(observations), Likeliest(policy)(observations))
    assert _membership.cache_info().currsize == (services == 5)
    assert not any(map(torch.is_tensor, _membership(5)))


def test_advantages_are_stage_returns_standardised_in_the_group():
    box = gymnasium.spaces.Box(0, 1, (1,))
    buffer = GroupedBuffer(
        4, box, gymnasium.spaces.Discrete(2), gamma=0.5, n_envs=2, group=2, stage=2
    )
    buffer.rewards[:] = [[1, 0], [2, 0], [0, 4], [0, 0]]
    buffer.compute_returns_and_advantage(None, None)
    assert buffer.returns.tolist() == [[3, 2], [3, 2], [0, 4], [0, 4]]
    np.testing.assert_allclose(buffer.advantages, [[1, -1], [1, -1], [-1, 1], [-1, 1]], rtol=0.01)


def test_returns_stop_at_the_end_of_an_episode():
    box, actions = gymnasium.spaces.Box(0, 1, (1,)), gymnasium.spaces.Discrete(2)
    buffer = GroupedBuffer(2, box, actions, gamma=0.5, n_envs=2, group=2, stage=1)
    buffer.rewards[:], buffer.episode_starts[1] = [[1, 1], [4, 4]], [1, 0]
    buffer.compute_returns_and_advantage(None, None)
    assert buffer.returns[0].tolist() == [1, 3]


def test_the_auxiliary_loss_is_a_weighted_cross_entropy_over_services():
    bids = torch.randn(2, 3, 2, generator=torch.Generator().manual_seed(0))
    sets = torch.tensor([[[1.0, 0, 1], [0, 0, 0]], [[0, 1, 0], [1, 0, 0]]])
    terms = [
        torch.nn.functional.cross_entropy(bids[row, :, node], sets[row, node] / size)
        for row, node, size in ((0, 0, 2), (1, 0, 1), (1, 1, 1))
    ]
    loss = foresight_loss(bids, sets, torch.tensor([3.0, 1.0])[:, None, None])
    assert loss == pytest.approx(np.average(terms, weights=[3, 1, 1]))


def test_a_group_ppo_update_favours_the_better_actions():
    envs = mec_env.make_sb3_vec_env("EdgeCache-v0", 16, nodes=2, services=3, reward="improvement")
    buffer = {"rollout_buffer_class": GroupedBuffer}
    buffer["rollout_buffer_kwargs"] = {"group": 16, "stage": 4}
    model = GroupPPO(baselines.ServicePolicy, envs, n_steps=4, foresight=0, seed=0, **buffer)
    envs._seeds = [0] * 16
    samples = model.learn(1)._samples
    after = model.policy.evaluate_actions(samples.observations, samples.actions, samples.masks)[1]
    gain = (samples.counts * samples.advantages) @ (after.detach() - samples.log_probs)
    assert gain / samples.counts.sum() > 0.01


class Recorder(BaseCallback):
    """Keeps what each step showed and did, and the placement at the end of its round."""

    def _on_rollout_start(self):
        self.steps, self.rounds = [], []
        self.look()

    def look(self):
        rows = self.training_env.envs
        self.before = [(row.node, row.waiting, row.scenario) for row in rows]

    def _on_step(self):
        step = self.locals
        self.steps.append((self.before, step["seen"], step["actions"], step["rewards"]))
        if not self.before[0][1].any():
            name = "previous_cache" if step["dones"][0] else "cache"
            self.rounds.append(self.training_env.get_attr(name))
        self.look()
        return True


@pytest.mark.parametrize("action", ["discrete", "multibinary"])
def test_group_ppo_merges_equal_choices_and_learns_the_sets_of_the_best(action):
    options = {"nodes": 4, "services": 2, "topology": "radius", "radius_m": 60, "order": "random"}
    envs = mec_env.make_sb3_vec_env("EdgeCache-v0", 12, action=action, **options)
    buffer = {"rollout_buffer_class": GroupedBuffer}
    buffer["rollout_buffer_kwargs"] = {"group": 6, "stage": 8}
    model = GroupPPO(baselines.ServicePolicy, envs, n_steps=8, seed=0, **buffer)
    envs._seeds, recorder = [0] * 6 + [1] * 6, Recorder()
    choices = model.learn(1, recorder)._samples

    returns = sum(step[3] for step in recorder.steps)
    assert len(choices.counts) < choices.counts.sum() == 8 * 12
    for seen, _, taken, _, count, advantage, coming in zip(*choices, strict=True):
        [(time, through)] = [
            (time, np.flatnonzero(same))
            for time, step in enumerate(recorder.steps)
            if (same := (step[1] == seen.numpy()).all(axis=1)).any()
        ]
        before, _, actions, _ = recorder.steps[time]
        alike = [row for row in through if (actions[row] == taken.numpy()).all()]
        group = returns.reshape(2, 6)[through[0] // 6]
        standard = (returns[alike].mean() - group.mean()) / (group.std() + 0.003)
        assert (count, advantage) == (len(alike), pytest.approx(standard, abs=1e-3))
        best = through[returns[through].argmax()]
        node, waiting, scenario = before[best]
        nodes = [node, *sorted(other for other in scenario.neighbourhood(node) if waiting[other])]
        expected = np.zeros((1 + AHEAD, 2))
        expected[: len(nodes)] = recorder.rounds[time // 4][best][nodes]
        np.testing.assert_array_equal(coming, expected)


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
