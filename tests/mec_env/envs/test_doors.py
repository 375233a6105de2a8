"""What wrappers, curricula and other libraries need of the environment."""

import copy

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import data_equivalence
from stable_baselines3.common.vec_env import DummyVecEnv

import mec_env
from mec_env import InputError, random_scenario, schedule
from tests.helpers import varied_case


@pytest.mark.parametrize("slots", [0, 3])
@pytest.mark.parametrize("seed", range(12))
def test_the_last_schedule_is_that_of_the_reward_and_leaves_no_mark(seed, slots):
    scenario = varied_case(4 * seed + 1, routing="exact", slots=slots)[0]
    env = mec_env.EdgeCacheEnv(scenario=scenario, order="random")
    info, done, demand = env.reset(seed=seed)[1], False, scenario.at(0) if slots else scenario
    twin = copy.deepcopy(env)
    env.action_space.seed(seed)
    while True:
        last, fresh = env.last_schedule, schedule(demand, env.cache)
        assert (last.objective, last.feasible) == (info["objective"], info["feasible"])
        assert last.scenario == demand
        np.testing.assert_allclose(last.cost, fresh.cost, rtol=1e-8)
        if last.feasible:
            taken = np.zeros((scenario.num_nodes + 1, scenario.num_services))
            np.add.at(taken, (last.flows.target, last.flows.service), last.flows.rate)
            for loads in (taken[:-1], last.edge_load):
                np.testing.assert_allclose(loads, fresh.edge_load, atol=1e-3)
        if done:
            break
        demand, action = scenario.at(env.slot) if slots else scenario, env.action_space.sample()
        np.testing.assert_array_equal(env.arrivals, demand.arrivals)
        _, _, done, _, info = step = env.step(action)
        assert data_equivalence(step, twin.step(action), exact=True)


def test_each_row_of_a_batch_has_its_own_schedule_in_each_episode():
    envs = gymnasium.make_vec("EdgeCacheSmall-v0", 3)
    envs.reset(seed=0)
    for _ in range(20):
        objectives = envs.step(np.array([1, 2, 4]))[4]["objective"]
        for row, objective in zip(envs.envs, objectives, strict=True):
            assert schedule(row.scenario, row.cache).objective == pytest.approx(objective)
            assert row.last_schedule.cost.sum() == pytest.approx(objective)
            np.testing.assert_array_equal(row.arrivals, row.scenario.arrivals)


@pytest.mark.parametrize("action", ["discrete", "multibinary"])
@pytest.mark.parametrize("mask", ["info", "observation"])
def test_masks_come_where_they_are_asked_for(mask, action):
    env = gymnasium.make("EdgeCache-v0", mask=mask, action=action, node_storage_gb=(30, 150))
    observation, info = env.reset(seed=0)
    sizes, rooms = env.unwrapped.scenario.service_storage_gb, env.unwrapped.scenario.node_storage_gb
    for room in rooms:
        assert observation in env.observation_space
        legal = (info if mask == "info" else observation)["action_mask"]
        sets = np.arange(256)[:, None] >> np.arange(8) & 1
        expected = sets @ sizes <= room if action == "discrete" else 2 * (sizes <= room)
        np.testing.assert_array_equal(legal, expected)
        observation, _, _, _, info = env.step(env.action_space.sample(legal))


@pytest.mark.parametrize(
    "make",
    [gymnasium.make, gymnasium.make_vec, mec_env.make_sb3_vec_env, mec_env.parallel_env],
)
def test_an_unknown_option_is_pythons_error_and_ours(make):
    with pytest.raises(TypeError, match="unexpected keyword argument 'from_pixels'") as raised:
        make("EdgeCache-v0", from_pixels=False)
    assert isinstance(raised.value, InputError)


@pytest.mark.parametrize(
    "options",
    [
        {"scenario": random_scenario(0, topology="radius", slots=3)},
        {
            "generator": mec_env.ScenarioGenerator(nodes=3, cpu_sharing=np.ones((3, 8))),
            "epsilon": 1,
        },
        {"nodes": np.int64(2), "cpu_sharing": np.arange(16.0).reshape(2, 8)},
    ],
)
def test_a_spec_with_objects_survives_json(options):
    env = gymnasium.make("EdgeCache-v0", **options)
    twin = gymnasium.make(EnvSpec.from_json(env.spec.to_json()))
    assert data_equivalence(env.reset(seed=1), twin.reset(seed=1), exact=True)
    assert env.unwrapped.scenario == twin.unwrapped.scenario


def test_the_native_vec_env_answers_as_dummy_vec_env():
    native = mec_env.make_sb3_vec_env("EdgeCacheSmall-v0", 3)
    plain = DummyVecEnv([lambda: gymnasium.make("EdgeCacheSmall-v0")] * 3)
    answers = []
    for venv in (native, plain):
        venv.seed(0)
        venv.reset()
        answers.append(
            [
                venv.get_attr("action_space") + venv.get_attr("observation_space", [2]),
                venv.env_method("step", 3, indices=1),
                venv.env_method("reset", seed=9, indices=[0]),
                venv.env_method("reset", indices=[2]),
                venv.env_method("get_wrapper_attr", "time"),
                venv.env_method("evaluate", action=2),
                venv.env_method("action_masks", indices=[2, 0]),
                [venv.step(np.array([1, 2, 3])) for _ in range(20)],
            ]
        )
    np.testing.assert_equal(*answers)


@pytest.mark.parametrize("form", ["sb3", "vector", "sync"])
def test_an_option_that_is_set_holds_from_the_next_reset(form):
    options = {"arrival_spread": 1}
    if form == "sb3":
        envs = mec_env.make_sb3_vec_env("EdgeCacheSmall-v0", 2, **options)
    else:
        envs = gymnasium.make_vec(
            "EdgeCacheSmall-v0", 2, "sync" * (form == "sync") or None, **options
        )

    def rates():
        return [arrivals.sum(axis=1).mean().round(6) for arrivals in envs.get_attr("arrivals")]

    envs.reset()
    envs.set_attr("arrival_rate", *((10, 1) if form == "sb3" else ([100, 10],)))
    assert list(envs.get_attr("arrival_rate")) == [100, 10]
    for _ in range(7):
        envs.step(np.array([1, 2]))
    assert rates() == [100, 100]
    for _ in range(2):
        for _ in range(9):
            envs.step(np.array([1, 2]))
        assert rates() == [100, 10]


def test_a_configured_environment_is_one_that_was_made_so():
    env = gymnasium.make("EdgeCacheSmall-v0").unwrapped
    given = random_scenario(0, nodes=9, services=4, topology="radius", routing="exact")
    for changes, whole in (
        ({"nodes": 7, "topology": "radius", "routing": "exact"},) * 2,
        ({"scenario": given, "horizon": 5}, {"scenario": given, "horizon": 5}),
    ):
        env.configure(**changes)
        made = gymnasium.make("EdgeCacheSmall-v0", **whole).unwrapped
        plays = [[one.reset(seed=3), *map(one.step, range(5))] for one in (env, made)]
        assert data_equivalence(*plays, exact=True)


def test_a_subclass_keeps_an_attribute_that_is_named_like_an_option():
    class Exploring(mec_env.EdgeCacheEnv):
        def __init__(self):
            self.epsilon = 0.5
            super().__init__()

    with pytest.warns(UserWarning, match=r"not the option epsilon.*self.configure\(epsilon="):
        own, plain = Exploring(), mec_env.EdgeCacheEnv()
    plain.epsilon = 0.5
    own.set_wrapper_attr("epsilon", 0.25)
    for env in (own, plain):
        env.reset(seed=0)
    assert (own.epsilon, own.scenario.epsilon, plain.scenario.epsilon) == (0.25, 0.1, 0.5)


def test_what_cannot_be_set_is_refused():
    venv = mec_env.make_sb3_vec_env("EdgeCache-v0", 2)
    for name, value, message in (
        ("services", 3, "has 3 services"),
        ("observation", "full", "decides the spaces"),
        ("arrival_rate", -1, "arrival_rate is -1"),
        ("slots", 5, "has a trace"),
    ):
        with pytest.raises(InputError, match=message):
            venv.set_attr(name, value)
    with pytest.warns(UserWarning, match="did you mean 'arrival_rate'"):
        venv.set_attr("arival_rate", 10)
    with pytest.raises(InputError, match="shapes random instances"):
        gymnasium.make("EdgeCache-v0", scenario=random_scenario(0)).set_wrapper_attr("skew", 1)


@pytest.mark.parametrize("rows", [0, 3])
def test_a_generator_that_raises_leaves_the_episode_as_it_was(rows):
    lives = [99]

    def generator(rng):
        lives[0] -= 1
        if lives[0] == 0:
            raise KeyError("no such trace")
        return random_scenario(int(rng.integers(99)), nodes=int(rng.integers(2, 30)))

    def make():
        if rows:
            return gymnasium.make_vec("EdgeCache-v0", rows, generator=generator)
        return mec_env.EdgeCacheEnv(generator=generator)

    env, twin, action = make(), make(), np.full(rows, 3) if rows else 3
    for one in (env, twin):
        one.reset(seed=0)
        one.step(action)
    lives[0] = rows or 1  # the last row's draw fails
    with pytest.raises(KeyError, match="no such trace"):
        env.reset()
    plays = [[one.step(action), one.reset(seed=5), one.step(action)] for one in (env, twin)]
    assert data_equivalence(*plays, exact=True)


def test_a_failed_automatic_reset_asks_for_a_reset():
    failing = []

    def generator(rng):
        return random_scenario(0, nodes=1, **dict.fromkeys(failing))

    venv = mec_env.make_sb3_vec_env(n_envs=2, generator=generator, horizon=1)
    first = venv.reset()
    failing.append("no_such_option")
    for error in (InputError, gymnasium.error.ResetNeeded):
        with pytest.raises(error):
            venv.step(np.array([1, 1]))
    failing.clear()
    np.testing.assert_array_equal(venv.reset(), first)


@pytest.mark.parametrize("make", [mec_env.parallel_env, mec_env.aec_env])
def test_a_teams_state_is_the_full_observation_scaled(make):
    team, single = (
        make(topology="radius"),
        mec_env.EdgeCacheEnv(topology="radius", observation="full"),
    )
    team.reset(seed=0)
    full, state = single.reset(seed=0)[0], team.state()
    assert state in team.state_space
    assert 1 < state.max() < 10
    parts = gymnasium.spaces.unflatten(single.observation_space, state)
    np.testing.assert_array_equal(parts["links"], full["links"])
    np.testing.assert_allclose(parts["gcycles_per_s"], full["gcycles_per_s"] / 75, rtol=1e-6)
