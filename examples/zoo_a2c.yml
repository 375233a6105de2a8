# Hyperparameters of A2C for RL Baselines3 Zoo; docs/training.md has the command.
EdgeCacheRanked-v0:
  policy: MlpPolicy
  n_timesteps: 300000
  n_envs: 32
  n_steps: 8
  learning_rate: lin_0.002
  use_rms_prop: false
  normalize_advantage: true
  ent_coef: 0.1
  gamma: 1.0
  gae_lambda: 0.8
