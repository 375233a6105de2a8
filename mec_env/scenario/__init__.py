"""Instances of the problem: the `Scenario` class, its file format, and a random generator."""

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
