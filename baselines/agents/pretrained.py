"""The shared network's weights as plain tensors, and an agent that plays with them."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch

from baselines.agents.graph import GraphNetwork
from baselines.agents.network import ServiceNetwork, rows_of
from baselines.agents.policy import decide
from baselines.episodes import Actor
from mec_env import FEATURES, GRAPH_FEATURES, InputError, history_names
from mec_env.checks import Flags, seeded
from mec_env.files import PathLike, check_format, existing_file, replacing
from mec_env.formulas import MAX_LISTED_SERVICES

FORMAT = 1
SHIPPED = Path(__file__).with_name("pretrained.safetensors")
_SHIPPED = {"service": SHIPPED, "graph": SHIPPED.with_name("generalist.safetensors")}
_NETWORKS = {"service": (ServiceNetwork, FEATURES), "graph": (GraphNetwork, GRAPH_FEATURES)}


def save_weights(network: ServiceNetwork | GraphNetwork, path: PathLike) -> None:
    """Write a network, atomically."""
    kind = "graph" if isinstance(network, GraphNetwork) else "service"
    about = {"format": FORMAT, "features": _NETWORKS[kind][1], "shape": network.shape}
    about |= {"network": kind}
    with replacing(path) as scratch:
        scratch.write_bytes(
            safetensors.torch.save(network.state_dict(), {"mec-env": json.dumps(about)})
        )


def load_weights(path: PathLike | None = None, kind: str = "service") -> Any:
    """Read a network of a kind, "service" or "graph"; by default the shipped one."""
    file = existing_file(_SHIPPED[kind] if path is None else str(path))
    try:
        with safetensors.safe_open(file, "pt") as opened:
            about = json.loads((opened.metadata() or {})["mec-env"])
        check_format(about, "weights file", FORMAT)
        found = about.get("network", "service")
        with torch.device("meta"):  # leaves torch's random state alone
            network = _NETWORKS[found][0](**about["shape"])
        network.load_state_dict(safetensors.torch.load_file(file), assign=True)
    except (safetensors.SafetensorError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{file}: not weights that mec-env train wrote ({error})") from None
    if found != kind:
        raise InputError(f'{file} holds the network "{found}", and "{kind}" is needed here')
    return network


class Agent:
    """A network with SB3's `predict`. It decides from flat observations alone, at any size."""

    evaluations = 0  # beside the steps

    def __init__(self, network: ServiceNetwork, discrete: bool | None = None) -> None:
        self.network, self.discrete = network, discrete
        self.history_slots = network.history  # of the observations that it is given

    def reading(self, history: int) -> Agent:
        """Itself, for observations with some past slots. A network without history skips them."""
        if self.network.history not in (0, history):
            raise InputError(
                f"these weights read an online environment with history={self.network.history}"
            )
        self.history_slots = history
        return self

    @classmethod
    def load(cls, path: PathLike | None = None, discrete: bool | None = None) -> Agent:
        """An agent with stored weights. `discrete` is the action form; None is the default one."""
        return cls(load_weights(path), discrete)

    def _act(self, observations: Any, masks: Any, generator: torch.Generator | None) -> Any:
        if isinstance(observations, dict):  # from mask="observation", or else refused below
            observations = observations.get("observation", observations)
        history = self.history_slots
        width = len(FEATURES + history_names(history))
        if isinstance(observations, dict) or np.shape(observations)[-1] % width:
            raise InputError(f'this agent reads observation="flat", with {history} past slots')
        rows = rows_of(torch.tensor(np.atleast_2d(observations)), history)
        batch = (rows if self.network.history else rows[..., : len(FEATURES)]).flatten(1)
        discrete = self.discrete
        if discrete is None:
            discrete = rows.shape[1] <= MAX_LISTED_SERVICES
        with torch.inference_mode():
            distribution = decide(self.network, batch, discrete, masks)[0]
            actions = distribution.get_actions(deterministic=True)
            if generator is not None:
                actions[1:] = distribution.get_actions(generator=generator)[1:]
        return actions.numpy() if np.ndim(observations) > 1 else actions[0].numpy()

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Flags | None = None,
    ) -> tuple[Any, Any]:
        """The likeliest action for each observation; it always fits, with or without masks."""
        return self._act(observation, action_masks, None), state

    def sampler(self, seed: int | None) -> Actor:
        """An actor that is greedy in a batch's first row, and draws its actions in the others."""
        generator = torch.Generator().manual_seed(int(seeded(seed).integers(2**63)))
        return lambda observations, masks: self._act(observations, masks, generator)
