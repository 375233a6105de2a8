"""The `generalist` policy: one graph network that builds placements for any scenario.

`policy` is the solver and `rollout` its decoding. `dataset`, `imitation_loss` and `training` make
its weights.
"""
