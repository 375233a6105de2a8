"""The `generalist` policy: one graph network that builds placements for any scenario.

`policy` is the solver and `rollout` its decoding. `dataset`, `losses` and `training` make its
weights, and `scope` says what the shipped ones learnt on.
"""

from baselines.agents.generalist.scope import outside_training

__all__ = ["outside_training"]
