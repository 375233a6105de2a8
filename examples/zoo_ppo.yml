# Hyperparameters of PPO for RL Baselines3 Zoo; docs/training.md has the command.
EdgeCacheRanked-v0:
  policy: MlpPolicy
  n_timesteps: 300000
  n_envs: 32
  n_steps: 48
  batch_size: 256
  n_epochs: 4
  learning_rate: lin_0.003
  ent_coef: 0.003
  gamma: 1.0
  gae_lambda: 0.8

# In the flat view these are an untuned starting point, and sets that do not fit are trimmed.
EdgeCache-v0: &defaults
  n_envs: 8
  n_timesteps: 1000000
  policy: MlpPolicy
  n_steps: 192
  batch_size: 256
  n_epochs: 4
  gamma: 1.0
  gae_lambda: 0.9
  ent_coef: 0.01
  learning_rate: lin_0.001
  env_kwargs:
    reward: improvement

EdgeCacheSmall-v0:
  <<: *defaults
  n_timesteps: 200000

EdgeCacheHeavy-v0: *defaults

EdgeCacheClusters-v0: *defaults
