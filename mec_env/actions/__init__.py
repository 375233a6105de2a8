"""What an agent does. A new action is a subclass of `Action`, and an entry in `ACTIONS`."""

from mec_env.actions.base import Action
from mec_env.actions.discrete import DiscreteAction
from mec_env.actions.multibinary import MultiBinaryAction
from mec_env.actions.ranked import RankedAction

ACTIONS: dict[str, type[Action]] = {
    "discrete": DiscreteAction,
    "multibinary": MultiBinaryAction,
    "ranked": RankedAction,
}

__all__ = ["ACTIONS", "Action"]
