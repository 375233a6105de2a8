"""What an agent does. A new action is a subclass of `Action`, and an entry in `ACTIONS`."""

from mec_env.actions.base import Action
from mec_env.actions.discrete import DiscreteAction
from mec_env.actions.multibinary import MultiBinaryAction
from mec_env.actions.ranked import RankedAction
from mec_env.actions.scores import ScoresAction

ACTIONS: dict[str, type[Action]] = {
    "discrete": DiscreteAction,
    "multibinary": MultiBinaryAction,
    "ranked": RankedAction,
    "scores": ScoresAction,
}

__all__ = ["ACTIONS", "Action"]
