# Hyperparameters of DQN for RL Baselines3 Zoo; docs/training.md has the command.
EdgeCacheRanked-v0:
  policy: MlpPolicy
  n_timesteps: 300000
  n_envs: 16
  train_freq: 1
  batch_size: 64
  buffer_size: 100000
  learning_rate: lin_0.001
  gamma: 0.95
  target_update_interval: 2000
  exploration_fraction: 0.2
