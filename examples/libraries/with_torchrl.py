"""PPO with masks in TorchRL, which finds the mask in the observation."""

from __future__ import annotations

import torch
from tensordict.nn import TensorDictModule, TensorDictSequential
from torchrl.envs import GymEnv
from torchrl.modules import MLP, MaskedCategorical, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

torch.manual_seed(0)
options = {"mask": "observation", "reward": "improvement"}
env = GymEnv("mec_env:EdgeCacheSmall-v0", categorical_action_encoding=True, **options)
env.set_seed(0)
width, actions = env.observation_spec["observation"].shape[0], env.action_spec.n

scores = TensorDictModule(MLP(width, actions, num_cells=[64, 64]), ["observation"], ["logits"])
legal = TensorDictModule(torch.Tensor.bool, ["action_mask"], ["mask"])
actor = ProbabilisticActor(
    TensorDictSequential(scores, legal),
    in_keys=["logits", "mask"],
    distribution_class=MaskedCategorical,
    return_log_prob=True,
)
critic = ValueOperator(MLP(width, 1, num_cells=[64, 64]), ["observation"])
advantage, loss = GAE(gamma=1.0, lmbda=0.9, value_network=critic), ClipPPOLoss(actor, critic)
optimiser = torch.optim.Adam(loss.parameters(), 2e-3)

for iteration in range(10):
    with torch.no_grad():
        batch = advantage(env.rollout(512, actor, break_when_any_done=False))
    assert batch["action_mask"].gather(1, batch["action"][:, None]).all()
    for _ in range(10):
        parts = loss(batch)
        optimiser.zero_grad()
        (parts["loss_objective"] + parts["loss_critic"] + parts["loss_entropy"]).backward()
        optimiser.step()
    print(f"iteration {iteration}: mean return {8 * batch['next', 'reward'].mean():.3f}")
