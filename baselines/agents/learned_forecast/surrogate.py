"""A learned surrogate of the planner and the scheduler, through which cost has a gradient.

The cost of a slot is a step function of the demand that is planned for, since placements are
discrete. `CostModel` is a smooth regression of it: from the demand that the planner was given and
the demand that came, to each service's expected cost. A service that is planned too low overflows
into the cloud; one that is planned too high takes nodes from the others.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from baselines.solvers.annealing.planner import planner
from baselines.solvers.problem import Problem
from mec_env import Evaluator, Scenario
from mec_env.checks import Floats

HARDWARE = 6  # the length of a row of `hardware_features`
MOVES_PER_CELL, PRICE_SHARE = 30, 0.5  # of the planner, while it trains and validates
_WIDTH = 64
_OUTCOMES = (-1, 0, 1, 2)  # a plan is scored on the slots this far from the one it is made from
_LEAST_COST, _MOST_COST = 1e-3, 1.0  # an overload costs 10 or more, and would drown the rest


class Trials(NamedTuple):
    """Plans and what they cost. Demand is in nodes' worth: see `node_rates`.

    Attributes:
        hardware: (B, S, HARDWARE) from `hardware_features`.
        planned: (B, S) the demand that the planner was given.
        came: (B, K, S) demands on which its placement was scored.
        costs: (B, K, S) each service's part of the objective.
    """

    hardware: Tensor
    planned: Tensor
    came: Tensor
    costs: Tensor


def node_rates(scenario: Scenario) -> Floats:
    """(S,) the tasks/s of each service that an average node can serve: one node's worth."""
    return np.asarray(max(scenario.gcycles_per_s.mean(), 1e-9) / scenario.gcycles_per_task)


def hardware_features(scenario: Scenario) -> Floats:
    """(S, HARDWARE) what the network offers each service, as logarithms that are near 0."""
    rates = node_rates(scenario)
    ratios = np.broadcast_arrays(
        rates / 250.0,
        scenario.cloud_rate / rates / 12.0,
        scenario.outsourcing_weight / 6e-4,
        scenario.service_storage_gb / 50.0,
        scenario.lan_delay_s.mean() / 3e-3,
        scenario.num_nodes / 12.0,
    )
    return np.asarray(np.log(np.clip(np.column_stack(ratios), 0.05, 20.0)))


def run_trials(episode: Scenario, rng: np.random.Generator) -> Trials:
    """Plan for a perturbed copy of each slot's demand, and score the plan on the slots around it.

    Args:
        episode: A scenario with a trace.
        rng: The source of the perturbations and of the planner's moves.

    Returns:
        A trial for each slot.
    """
    slots = [Evaluator(episode.at(slot)) for slot in range(episode.num_slots)]
    demand = np.array([slot.scenario.arrivals for slot in slots])
    cache, services = np.zeros(episode.shape, np.bool_), episode.num_services
    planned, came, costs = [], [], []
    for slot, arrivals in enumerate(demand):
        reserve = 0.5 * rng.random(services) ** 4 * demand.mean(axis=0)  # for one that is idle
        noise = rng.normal(0.0, 0.12) + rng.normal(0.0, 0.2, services)
        expected = episode.with_demand((arrivals + reserve) * np.exp(noise))
        problem = Problem(expected, cache, PRICE_SHARE * episode.loading_price, rng)
        cache = planner(problem, MOVES_PER_CELL * episode.cells).cache
        around = (slot + np.array(_OUTCOMES)) % len(slots)
        planned.append(expected.arrivals.sum(axis=0))
        came.append(demand[around].sum(axis=1))
        costs.append([slots[other].schedule(cache).cost for other in around])
    rates = node_rates(episode)
    hardware = [hardware_features(episode)] * len(slots)
    parts = hardware, planned / rates, came / rates, np.clip(costs, _LEAST_COST, _MOST_COST)
    return Trials(*(torch.tensor(np.array(part), dtype=torch.float32) for part in parts))


def perceptron(inputs: int, outputs: int) -> nn.Sequential:
    """Two hidden layers, applied to each service's row."""
    return nn.Sequential(
        nn.Linear(inputs, _WIDTH),
        nn.SiLU(),
        nn.Linear(_WIDTH, _WIDTH),
        nn.SiLU(),
        nn.Linear(_WIDTH, outputs),
    )


class CostModel(nn.Module):
    """Each service's expected cost. It sees the other services through the planned load."""

    def __init__(self) -> None:
        super().__init__()
        self.cost = perceptron(HARDWARE + 7, 1)

    def forward(self, hardware: Tensor, planned: Tensor, came: Tensor) -> Tensor:
        """Estimate what a plan costs.

        Args:
            hardware: (B, S, HARDWARE) from `hardware_features`.
            planned: (B, S) the demand that is planned for, in nodes' worth.
            came: (B, K, S) demands that come, in nodes' worth.

        Returns:
            (B, K, S) the logarithm of the expected cost.
        """
        nodes = 12.0 * hardware[..., -1].exp()
        load = 4.0 * (planned.sum(1, True) / nodes - 0.5)
        plan = torch.cat([hardware, _sizes(planned), load[..., None]], -1)
        plan = plan[:, None].expand(*came.shape, -1)
        planned = planned[:, None]
        misses = [2.0 * torch.log((came + 0.1) / (planned + 0.1)), 2.0 * (came - planned).asinh()]
        rows = torch.cat([plan, _sizes(came), torch.stack(misses, -1)], -1)
        log_costs: Tensor = self.cost(rows)[..., 0] - 4.5
        return log_costs

    def loss(self, hardware: Tensor, planned: Tensor, came: Tensor, costs: Tensor) -> Tensor:
        """The gamma deviance on `Trials`: least at the mean cost, and relative in its errors."""
        log_ratio = costs.log() - self(hardware, planned, came)
        deviance: Tensor = log_ratio.exp() - log_ratio - 1.0
        return deviance.mean()


def _sizes(demand: Tensor) -> Tensor:
    return torch.stack([torch.log(demand + 0.03), 2.0 * demand.log1p() - 1.0], -1)
