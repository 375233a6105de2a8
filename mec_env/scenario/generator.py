"""Random instances from the ranges of the paper's Table I."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import Any, TypedDict, Unpack

import numpy as np

from mec_env.checks import InputError, choice, integer, known_options, number, seeded, show
from mec_env.kernels import layout
from mec_env.kernels.draw import RANGES, RECIPE, TASTE, draw_first
from mec_env.kernels.streams import stream_key
from mec_env.scenario import fields
from mec_env.scenario.links import Neighbours, neighbours_in_groups, neighbours_of
from mec_env.scenario.model import Scenario
from mec_env.scenario.packing import pack_model, unpack

TOPOLOGIES = ("full", "none", "clusters", "radius")
SPLITS = ("train", "validation", "test", "suite")
Range = float | tuple[float, float]


class GeneratorOptions(TypedDict, total=False):
    """The fields of `ScenarioGenerator` as keyword arguments, for editors and type checkers.

    Every key is optional. `ScenarioGenerator` gives the meaning, unit and default of each.
    """

    nodes: int
    services: int
    arrival_rate: float
    arrival_spread: Range
    skew: float
    shared_popularity: bool
    service_storage_gb: Range
    gcycles_per_task: Range
    mb_per_gcycle: Range
    core_mbps: Range
    outsourcing_weight: Range
    node_storage_gb: Range
    gcycles_per_s: Range
    lan_delay_s: Range
    topology: str
    clusters: int
    radius_m: float
    side_m: float
    cpu_sharing: Any
    outsourcing: str
    routing: str
    epsilon: float
    slots: int
    slots_per_day: int
    daily_swing: float
    drift: float
    flash_probability: float
    flash_factor: Range
    loading_price: float
    split: str
    popularity_swing: Range
    peak_spread: float
    online: bool
    past_slots: int


@dataclasses.dataclass(frozen=True, eq=False)
class ScenarioGenerator:
    """A distribution of instances. A range is (low, high), drawn uniformly, or a single number.

    Attributes:
        nodes, services: N and S.
        arrival_rate: mean total tasks/s at a node.
        arrival_spread: a node's total, as a multiple of `arrival_rate`.
        skew: exponent of the Zipf law that shares a node's total among services.
        shared_popularity: all nodes rank the services alike; otherwise each in its own order.
        topology: "full", "none", "clusters" (that many, of consecutive nodes) or "radius"
            (nodes within `radius_m` of each other, in a square of `side_m`).
        slots: length of the demand trace; 0 for demand that stays the same.
        slots_per_day, daily_swing: period and relative amplitude of the daily cycle.
        drift: standard deviation of a slot's change in the log of a service's popularity.
        flash_probability, flash_factor: chance in a slot that one service's demand jumps, and
            by what factor.
        popularity_swing: relative amplitude of each service's own daily cycle.
        peak_spread: how far, in days, its peak at a node lies from its common one, at most.
        past_slots: slots of demand that are on record before an online episode begins.
        split: "train", "validation", "test" or "suite". Splits share no instance, whatever the
            seeds. "suite" is reserved for the frozen suites.

    The others are the fields of `Scenario` of the same name.
    """

    nodes: int = 12
    services: int = 8
    arrival_rate: float = 100.0
    arrival_spread: Range = (0.5, 1.5)
    skew: float = 0.5
    shared_popularity: bool = False
    service_storage_gb: Range = (20.0, 80.0)
    gcycles_per_task: Range = (0.1, 0.5)
    mb_per_gcycle: Range = (0.1, 1.0)
    core_mbps: Range = 160.0
    outsourcing_weight: Range = 6e-4
    node_storage_gb: Range = (100.0, 200.0)
    gcycles_per_s: Range = (50.0, 100.0)
    lan_delay_s: Range = (0.001, 0.005)
    topology: str = "full"
    clusters: int = 3
    radius_m: float = 40.0
    side_m: float = 100.0
    cpu_sharing: Any = "equal"
    outsourcing: str = "traffic"
    routing: str = "pooled"
    epsilon: float = 0.1
    slots: int = 0
    slots_per_day: int = 24
    daily_swing: float = 0.4
    drift: float = 0.2
    flash_probability: float = 0.1
    flash_factor: Range = (2.0, 4.0)
    loading_price: float = 0.0
    split: str = "train"
    popularity_swing: Range = 0.0
    peak_spread: float = 0.125
    online: bool = False
    past_slots: int = 0

    @classmethod
    def option_names(cls) -> list[str]:
        """The names of all options."""
        return [field.name for field in dataclasses.fields(cls)]

    @classmethod
    def from_options(cls, **options: Unpack[GeneratorOptions]) -> ScenarioGenerator:
        """A generator, with a hint for a misspelt option."""
        known_options(options, cls.option_names())
        return cls(**options)

    def __post_init__(self) -> None:
        cells = integer("nodes", self.nodes, 1, fields.MAX_NODES)
        cells *= integer("services", self.services, 1, fields.MAX_SERVICES)
        integer("slots", self.slots, 0, fields.MAX_TRACE_VALUES // cells)
        integer("past_slots", self.past_slots, 0, fields.MAX_TRACE_VALUES // cells - self.slots)
        integer("slots_per_day", self.slots_per_day, 1, 10**9)
        if choice("topology", self.topology, TOPOLOGIES) == "clusters":
            integer("clusters", self.clusters, 1, self.nodes)
        for name in ("arrival_rate", "radius_m", "side_m", "loading_price"):
            number(name, getattr(self, name))
        for name, high in (
            ("skew", 50),
            ("drift", 10),
            ("daily_swing", 1),
            ("flash_probability", 1),
            ("peak_spread", 0.5),
        ):
            number(name, getattr(self, name), high=high)
        for name in RANGES:
            self._range(name)
        number("popularity_swing", self._range("popularity_swing")[1], high=1)
        for name in ("shared_popularity", "online"):
            if not isinstance(value := getattr(self, name), bool):
                raise InputError(f"{name} is {show(value)}; it must be True or False")
        if isinstance(self.cpu_sharing, str):
            choice("cpu_sharing", self.cpu_sharing, fields.CPU_SHARING)
        else:
            weights = fields.checked_array(
                "cpu_sharing",
                self.cpu_sharing,
                (self.nodes, self.services),
                "a row for each node and a column for each service",
                lambda node, service: f"node {node}, service {service}: cpu_sharing",
            )
            self.__dict__["cpu_sharing"] = weights
        choice("outsourcing", self.outsourcing, fields.OUTSOURCING)
        choice("routing", self.routing, fields.ROUTING)
        choice("split", self.split, SPLITS)
        number("epsilon", self.epsilon, positive=True)
        moving = {name: getattr(self, name) for name in ("online", "loading_price", "past_slots")}
        moving["popularity_swing"] = self._range("popularity_swing")[1]
        for name in filter(moving.get, () if self.slots else moving):
            raise InputError(f"{name} needs demand that moves; set slots to 1 or more")

    def _range(self, name: str) -> tuple[float, float]:
        value = getattr(self, name)
        ends = value if isinstance(value, list | tuple) else (value, value)
        positive = any(c.positive and c.attribute == name for c in fields.SERVICE_COLUMNS)
        limits = [number(name, end, positive=positive) for end in ends]
        if len(limits) != 2 or limits[0] > limits[1]:
            raise InputError(f"{name} is {show(value)}; it must be a number or (low, high)")
        return limits[0], limits[1]

    @property
    def num_nodes(self) -> int:
        """N."""
        return self.nodes

    @property
    def num_services(self) -> int:
        """S."""
        return self.services

    @property
    def shape(self) -> tuple[int, int]:
        """(N, S)."""
        return self.nodes, self.services

    @property
    def num_slots(self) -> int:
        """The length of the trace, or 0 without one."""
        return self.slots

    @cached_property
    def neighbours(self) -> Neighbours | None:
        """The neighbour lists that all instances share, or None if each has its own."""
        if self.topology == "clusters":
            return neighbours_in_groups(np.arange(self.nodes) * self.clusters // self.nodes)
        return None if self.topology == "radius" else neighbours_of(self.topology, self.nodes)

    @cached_property
    def recipes(self) -> layout.Array:
        """The options as the kernels take them."""
        derived = {name: self._range(name) for name in RANGES} | {
            "split": SPLITS.index(self.split),
            "by_radius": self.topology == "radius",
            "clusters": self.clusters if self.topology == "clusters" else 1,
        }
        recipes = np.zeros(1, RECIPE)
        for name in RECIPE.names or ():
            recipes[name] = derived[name] if name in derived else getattr(self, name)
        return recipes

    def __call__(self, rng: np.random.Generator) -> Scenario:
        """Draw one instance."""
        links = self.nodes**2 if self.neighbours is None else self.nodes
        worlds = layout.allocate(1, self.nodes, self.services, (1, links), layout.POOLED)
        trace = np.zeros((self.past_slots + self.slots, self.nodes, self.services), np.float32)
        pack_model(worlds, 0, self, self.neighbours)
        worlds.heads["instances"] = stream_key(rng)
        draw_first(worlds, self.recipes, np.zeros(self.services, TASTE), trace)
        return unpack(worlds, 0, self, trace)


def random_scenario(seed: int | None = None, **options: Unpack[GeneratorOptions]) -> Scenario:
    """The instance that an environment with these options plays first after `reset(seed=seed)`.

    The options are the fields of `ScenarioGenerator`.
    """
    return ScenarioGenerator.from_options(**options)(seeded(seed))
