"""Instances of the problem: what they hold, their files, and how they are drawn."""

from mec_env.scenario.generator import GeneratorOptions, ScenarioGenerator, random_scenario
from mec_env.scenario.model import Scenario, ScenarioLike, as_scenario

__all__ = [
    "GeneratorOptions",
    "Scenario",
    "ScenarioGenerator",
    "ScenarioLike",
    "as_scenario",
    "random_scenario",
]
