"""Cooperative service caching in mobile edge computing, as a reinforcement-learning environment.

Importing the package registers its Gymnasium ids. It loads neither torch nor matplotlib.
"""

from mec_env.checks import InputError
from mec_env.envs.single import EdgeCacheEnv
from mec_env.kernels.observe import FEATURES
from mec_env.registry import PRESETS, aec_env, make_sb3_vec_env, parallel_env, register
from mec_env.scenario import Scenario, ScenarioGenerator, random_scenario
from mec_env.scheduling import Evaluator, Flows, Schedule, schedule

__version__ = "0.1.0"
ENV_IDS = tuple(PRESETS)

__all__ = [
    "ENV_IDS",
    "FEATURES",
    "PRESETS",
    "EdgeCacheEnv",
    "Evaluator",
    "Flows",
    "InputError",
    "Scenario",
    "ScenarioGenerator",
    "Schedule",
    "aec_env",
    "make_sb3_vec_env",
    "parallel_env",
    "random_scenario",
    "schedule",
]

register()
