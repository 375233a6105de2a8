"""The optimal schedule of a placement, and its cost."""

from mec_env.scheduling.evaluator import Evaluator, schedule
from mec_env.scheduling.result import Flows, Schedule

__all__ = ["Evaluator", "Flows", "Schedule", "schedule"]
