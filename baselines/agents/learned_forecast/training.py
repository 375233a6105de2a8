"""Decision-focused learning: the forecaster descends the cost of its plans, not its error.

1. The planner is run on perturbed demand, and a `CostModel` C(p, d) is fitted to what its plans
   for the demand p cost when the demand d came.
2. The network's plan p follows the gradient of C(p, d) - C(p, d'), with d' held at p. The second
   term has no gradient in truth, since the planner is at its optimum when it is told the right
   demand. Subtracting the model's estimate of it cancels most of the model's error, which the
   network would otherwise learn to exploit.
3. The network's corrections are shrunk by the factor that has the least true cost in validation.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from baselines.agents.learned_forecast.episodes import draw_episodes
from baselines.agents.learned_forecast.network import ForecastNetwork, Inputs, observe
from baselines.agents.learned_forecast.surrogate import (
    HARDWARE,
    MOVES_PER_CELL,
    PRICE_SHARE,
    CostModel,
    node_rates,
    run_trials,
)
from baselines.rollout import torch_threads
from baselines.solution import known_demand, score
from baselines.solvers.online.combination import share_among_nodes
from baselines.solvers.online.forecast import plan_for
from baselines.solvers.problem import Problem
from mec_env import Scenario
from mec_env.checks import Floats, integer

EPISODES = 1_500
_STRENGTHS = (0.5, 0.75, 1.0)  # the factors that validation chooses among
# For each training episode: the planner's episodes, validation's, and the two networks' updates.
_TRIALS, _VALIDATIONS, _MODEL_UPDATES, _NETWORK_UPDATES = 1 / 3, 1 / 32, 4, 2
_BATCH, _LEARNING_RATE = 64, 4e-3
Progress = Callable[[str, int, int], Any]


class Trained(NamedTuple):
    """The result of `train`.

    Attributes:
        network: The network, with its corrections shrunk.
        strength: The factor by which they were.
        over_forecast: Its mean total cost over that of `forecast` on the validation episodes.
    """

    network: ForecastNetwork
    strength: float
    over_forecast: float


@torch_threads(1)
def train(
    scenario: Scenario | None = None,
    episodes: int = EPISODES,
    seed: int = 0,
    progress: Progress | None = None,
) -> Trained:
    """Train the network of `learned-forecast`. Torch's own random state is left alone.

    Args:
        scenario: A trace to learn from beside generated demand. Its training span is learnt, its
            validation span chooses, and its test span is never read.
        episodes: The training episodes, of 24 slots each. All other work is in proportion.
        seed: The same seed gives the same network.
        progress: Called with the name of a phase, its steps so far, and their total.

    Returns:
        The network, and how it did in validation.

    Raises:
        InputError: If the scenario has no trace or too short a one, or a number is out of range.
    """
    episodes = integer("episodes", episodes, 1, 10**6)
    rng = np.random.default_rng(integer("seed", seed, 0, 2**63 - 1))

    def phase(name: str, share: float) -> Iterator[float]:
        """The share of a phase that is done, before each of its steps."""
        total = math.ceil(share * episodes)
        for step in range(total):
            yield step / total
            if progress is not None:
                progress(name, step + 1, total)

    training = draw_episodes("train", rng, scenario)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        model, network = CostModel(), ForecastNetwork()
        trials = [run_trials(next(training), rng) for _ in phase("planning", _TRIALS)]
        _descend(model, model.loss, trials, phase("fitting costs", _MODEL_UPDATES))
        model.requires_grad_(False)
        examples = [_examples(next(training), model) for _ in phase("forecasting", 1)]
        loss = functools.partial(_loss, network, model)
        _descend(network, loss, examples, phase("learning", _NETWORK_UPDATES))

    validation = draw_episodes("validation", rng, scenario)
    costs = np.array(
        [_true_costs(network, next(validation), rng) for _ in phase("validating", _VALIDATIONS)]
    )
    ratios = ((costs[:, 1:] + 1e-12) / (costs[:, :1] + 1e-12)).mean(axis=0)
    network.strength.fill_(strength := _STRENGTHS[ratios.argmin()])
    return Trained(network, strength, float(ratios.min()))


def _descend(
    module: nn.Module,
    loss: Callable[..., Tensor],
    episodes: Sequence[tuple[Tensor, ...]],
    updates: Iterable[float],
) -> None:
    """AdamW on random slots of some episodes. `updates` gives the share that is done at each."""
    data = [torch.cat(column) for column in zip(*episodes, strict=True)]
    optimizer = torch.optim.AdamW(module.parameters(), weight_decay=0.05, fused=True)
    for done in updates:
        optimizer.param_groups[0]["lr"] = _LEARNING_RATE * min(0.1 + 20.0 * done, 1.0 - done)
        rows = torch.randint(len(data[0]), (_BATCH,))
        optimizer.zero_grad()
        loss(*(column[rows] for column in data)).backward()
        nn.utils.clip_grad_norm_(module.parameters(), 1.0)
        optimizer.step()


def _inputs(episode: Scenario) -> Inputs:
    """What the network knows before each slot."""
    slots = [observe(episode.before(slot)) for slot in range(episode.num_slots)]
    return Inputs(*map(torch.stack, zip(*slots, strict=True)))


def _examples(episode: Scenario, model: CostModel) -> tuple[Tensor, ...]:
    """For each slot: the inputs, the demand that came, and a weight that makes episodes equal."""
    inputs, totals = _inputs(episode), episode.record[episode.past_slots :].sum(axis=1)
    came = torch.tensor(totals / node_rates(episode), dtype=torch.float32)
    costs = model(inputs.features[..., -HARDWARE:], inputs.base, came[:, None]).exp()
    return *inputs, came, (len(came) / costs.sum()).expand(len(came))


def _loss(network: ForecastNetwork, model: CostModel, *batch: Tensor) -> Tensor:
    """C(p, d) - C(p, d') of the module's docstring, for a batch of `_examples`."""
    inputs, came, weights = Inputs(*batch[:3]), batch[3], batch[4]
    planned = network(inputs)
    outcomes = torch.stack([came, planned.detach()], 1)
    costs: Tensor = model(inputs.features[..., -HARDWARE:], planned, outcomes).exp().sum(-1)
    return (weights * (costs[:, 0] - costs[:, 1])).mean()


@torch.no_grad()
def _true_costs(network: ForecastNetwork, episode: Scenario, rng: np.random.Generator) -> Floats:
    """An episode's total cost with no correction, and then at each of `_STRENGTHS`."""
    inputs, rates, costs = _inputs(episode), node_rates(episode), []
    pasts = [known_demand(episode.before(slot)) for slot in range(episode.num_slots)]
    shares = [share_among_nodes(rates, past, episode.slots_per_day) for past in pasts]
    for strength in (0.0, *_STRENGTHS):
        network.strength.fill_(strength)
        caches = [np.zeros(episode.shape, np.bool_)]
        for demand in network(inputs).numpy()[:, None] * shares:
            problem = Problem(episode, caches[-1], PRICE_SHARE * episode.loading_price, rng)
            caches.append(plan_for(problem, demand, MOVES_PER_CELL * episode.cells, None).cache)
        costs.append(score(episode, caches[1:]).objective)
    return np.array(costs)
