"""The forecasting layer that `ServiceNetwork` has in the online task.

A perceptron predicts g, the growth in the log of each service's nearby demand, from the history in
the observation. The other features describe the last slot, so they are restated for the coming one:
a log of demand gains g, and a share r = a / (a + demand) becomes r e^-g / (r e^-g + 1 - r). The
rest of the network can then start from weights that were learnt with the demand in view.

This layer learns from its error. The agent that learns from cost is in `learned_forecast`.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from mec_env import FEATURES, history_names

_FLAT, _CLOCK = len(FEATURES), len(history_names(1)) - 2
_USUAL = 150.0  # tasks/s at which a `past_k_nearby` is one half
_FLOOR = 0.02  # of the usual demand; it lets a slot without requests have a logarithm
_WIDTH = 64
# How much each feature falls, as a log or as the logit of a ratio, when log demand grows by 1.
_RATIOS = {"own_rate": 1, "solo_rate": 1, "holders_rate": 1, "settled_rate": 1, "cloud_price": -1}
_LOGS = {"nearby_demand": -1, "log_cloud_rate": 1}


def _logs(shares: Tensor) -> Tensor:
    """The log of demand over its usual size, from a `past_k_nearby`."""
    return torch.log(shares / (1.0 - shares).clamp(min=1e-4) + _FLOOR)


class Forecaster(nn.Module):
    """From a service's history to the growth of its nearby demand. At first it predicts none.

    Args:
        history: The past slots in a row of the flat view.
        width: That of the network's first layer, to which it adds an embedding of the history.
    """

    def __init__(self, history: int, width: int) -> None:
        super().__init__()
        self.history = history
        self.trunk = nn.Sequential(
            nn.Linear(3 * history + _CLOCK + 1, _WIDTH),
            nn.SiLU(),
            nn.Linear(_WIDTH, _WIDTH),
            nn.SiLU(),
        )
        self.growth = nn.Linear(_WIDTH + history, 1)
        self.hints = nn.Linear(_WIDTH + 1, width)
        for parameter in (*self.growth.parameters(), *self.hints.parameters()):
            nn.init.zeros_(parameter)

    def _predict(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """(B, S, 1) the growth in log demand, and the (B, S, _WIDTH) it is read from."""
        clock, lags = rows[..., _FLAT : _FLAT + _CLOCK], rows[..., _FLAT + _CLOCK :]
        local, nearby = lags[..., : self.history], _logs(lags[..., self.history :])
        changes = (nearby - nearby[..., :1]).clamp(-4.0, 4.0)
        common = changes.mean(1, True).expand_as(changes)
        own = local - local[..., :1]
        hidden = self.trunk(torch.cat([changes, common, own, nearby[..., :1], clock], -1))
        return self.growth(torch.cat([hidden, changes], -1)).clamp(-4.0, 4.0), hidden

    def loss(self, rows: Tensor, came: Tensor) -> Tensor:
        """The error of the forecast, against the (B, S) nearby demand that came."""
        growth = torch.log(came / _USUAL + _FLOOR) - _logs(rows[..., _FLAT + _CLOCK + self.history])
        return nn.functional.smooth_l1_loss(self._predict(rows)[0][..., 0], growth, beta=0.2)

    def forward(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The flat rows as they would be under the forecast, and the embedding of the history."""
        growth, hidden = self._predict(rows)
        columns, fall = list(rows[..., :_FLAT].split(1, -1)), torch.exp(-growth)
        for name, power in _RATIOS.items():
            share = columns[index := FEATURES.index(name)]
            scaled = share * fall**power
            columns[index] = scaled / (scaled + 1.0 - share)
        for name, slope in _LOGS.items():
            columns[FEATURES.index(name)] = columns[FEATURES.index(name)] - slope * growth
        # An episode's length tells nothing here, and training's are shorter.
        columns[FEATURES.index("time_left")] = torch.full_like(growth, 0.5)
        return torch.cat(columns, -1), self.hints(torch.cat([hidden, growth], -1))
