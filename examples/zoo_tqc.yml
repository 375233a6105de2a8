# Hyperparameters of TQC for RL Baselines3 Zoo; docs/training.md has the command.
EdgeCacheContinuous-v0:
  policy: MlpPolicy
  n_timesteps: 100000
  n_envs: 4
  gamma: 0.9
  learning_rate: lin_0.001
  buffer_size: 100000
  ent_coef: auto_0.01
  policy_kwargs: dict(net_arch=[128, 128])
