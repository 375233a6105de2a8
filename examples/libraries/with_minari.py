"""Record the planner on one scenario as a Minari data set, reload it, and replay an episode."""

from __future__ import annotations

import gymnasium
import minari

import baselines
import mec_env

NAME = "edge-cache/planner-v0"
scenario = mec_env.random_scenario(0, topology="radius", routing="exact")
env = minari.DataCollector(gymnasium.make("EdgeCache-v0", scenario=scenario), record_infos=True)
expert = baselines.make_policy("planner:moves=5000", env, seed=0)
for seed in range(3):
    observation, done = env.reset(seed=seed)[0], False
    while not done:
        observation, _, done, _, _ = env.step(int(expert.predict(observation)[0]))
env.create_dataset(NAME, algorithm_name="planner")

dataset = minari.load_dataset(NAME)
again, episode = dataset.recover_environment(), dataset[0]
again.reset(seed=0)
assert again.unwrapped.scenario == scenario
assert [again.step(action)[1] for action in episode.actions] == episode.rewards.tolist()
print(f"{dataset.total_episodes} episodes; the first ends at {-episode.rewards[-1]:.4f}")
