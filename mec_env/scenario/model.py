"""The Scenario class."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mec_env.checks import Floats, InputError, choice, frozen, integer, known_keys, number, show
from mec_env.files import PathLike, read_json, write_text
from mec_env.kernels.history import GUESSED_LOAD
from mec_env.scenario import document, fields
from mec_env.scenario.links import Neighbours, Pairs, checked_links, neighbours_of

# Where the parts of a trace begin and end, as shares of its length.
SPANS = {"train": (0.0, 0.6), "validation": (0.6, 0.75), "test": (0.75, 1.0)}
DAY = 86_400.0  # seconds


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Scenario:
    """One instance: N edge nodes, S services, their links and demand. Checked and immutable.

    Attributes:
        service_names: (S,) distinct names.
        service_storage_gb: (S,) what caching the service takes.
        gcycles_per_task: (S,) mean work of a task.
        mb_per_gcycle: (S,) data sent to the cloud per unit of work, in megabits.
        core_mbps: (S,) bandwidth to the cloud.
        outsourcing_weight: (S,) weight of outsourcing in the objective.
        node_names: (N,) distinct names.
        node_storage_gb: (N,) room for services.
        gcycles_per_s: (N,) CPU speed.
        lan_delay_s: (N,) delay of a task that a neighbour sends to this node.
        links: "full", "none" or (L, 2) node indices. Pairs of names are accepted too.
        arrivals: (N, S) tasks/s. With a trace, its first slot.
        positions: (N, 2) metres, or None. Only pictures use them.
        cpu_sharing: "equal", "workload" or (N, S) weights.
        outsourcing: "traffic" or "share".
        routing: "pooled" or "exact".
        epsilon: tasks/s that every queue keeps spare.
        trace: (slots, N, S) float32 tasks/s, or None when demand stays the same.
        slot_seconds: the length of a slot, if known.
        loading_price: cost per GB that a node loads; needs a trace.
        online: caches are chosen before a slot's demand is known; needs a trace.
        past: (slots, N, S) float32 demand before the trace, which online policies know, or None.
        provenance: notes on where values come from, by field.
    """

    service_names: tuple[str, ...]
    service_storage_gb: Floats
    gcycles_per_task: Floats
    mb_per_gcycle: Floats
    core_mbps: Floats
    outsourcing_weight: Floats
    node_names: tuple[str, ...]
    node_storage_gb: Floats
    gcycles_per_s: Floats
    lan_delay_s: Floats
    links: str | Pairs = "full"
    arrivals: Floats = None  # type: ignore[assignment]  # required unless there is a trace
    positions: Floats | None = None
    cpu_sharing: str | Floats = "equal"
    outsourcing: str = "traffic"
    routing: str = "pooled"
    epsilon: float = 0.1
    trace: NDArray[np.float32] | None = None
    slot_seconds: float | None = None
    loading_price: float = 0.0
    online: bool = False
    past: NDArray[np.float32] | None = None
    provenance: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        put = self.__dict__.__setitem__
        for kind, limit, columns in (
            ("service", fields.MAX_SERVICES, fields.SERVICE_COLUMNS),
            ("node", fields.MAX_NODES, fields.NODE_COLUMNS),
        ):
            names = fields.checked_names(kind, getattr(self, f"{kind}_names"), limit)
            put(f"{kind}_names", names)
            for column in columns:
                put(column.attribute, self._checked_column(kind, names, column))
        put("links", checked_links(self.links, self.node_names))
        if self.trace is not None:
            put("trace", self._checked_trace("trace", 0))
            put("arrivals", self.trace[0])
        elif self.arrivals is None:
            raise InputError("arrivals is missing; give a row for each node, or a trace")
        put("arrivals", self._checked_table("arrivals", self.arrivals))
        if self.positions is not None:
            put("positions", self._checked_positions())
        if isinstance(self.cpu_sharing, str):
            choice("cpu_sharing", self.cpu_sharing, fields.CPU_SHARING)
        else:
            put("cpu_sharing", self._checked_table("cpu_sharing", self.cpu_sharing))
        choice("outsourcing", self.outsourcing, fields.OUTSOURCING)
        choice("routing", self.routing, fields.ROUTING)
        put("epsilon", number("epsilon", self.epsilon, positive=True))
        put("loading_price", number("loading_price", self.loading_price))
        if self.slot_seconds is not None:
            put("slot_seconds", number("slot_seconds", self.slot_seconds, positive=True))
        if self.trace is None and self.loading_price:
            raise InputError("loading_price needs demand that moves; add a trace, or set it to 0")
        if not isinstance(self.online, bool):
            raise InputError(f"online is {show(self.online)}; it must be True or False")
        if self.trace is None and (self.online or self.past is not None):
            what = "the online task" if self.online else "past"
            raise InputError(f"{what} needs demand that moves, and the scenario has no trace")
        if self.past is not None:
            put("past", self._checked_trace("past", self.num_slots))
        notes = self.provenance
        if not isinstance(notes, Mapping) or {*map(type, [*notes, *notes.values()])} - {str}:
            raise InputError(f"provenance is {show(notes)}; it must map field names to text")
        put("provenance", MappingProxyType(dict(notes)))

    def _checked_column(self, kind: str, names: tuple[str, ...], column: fields.Column) -> Floats:
        return fields.checked_array(
            column.attribute,
            getattr(self, column.attribute),
            (len(names),),
            f"one value for each {kind}",
            lambda index: f"{kind} {names[index]!r}: {column.key}",
            positive=column.positive,
        )

    def _cell(self, node: int, service: int) -> str:
        return f"node {self.node_names[node]!r}, service {self.service_names[service]!r}"

    def _checked_table(self, field: str, values: Any) -> Floats:
        layout = "a row for each node and a column for each service"
        return fields.checked_array(
            field, values, self.shape, layout, lambda *cell: f"{self._cell(*cell)}: {field}"
        )

    def _checked_trace(self, field: str, beside: int) -> NDArray[np.float32]:
        trace: Any = getattr(self, field)
        slots = len(trace) if isinstance(trace, list | tuple) or np.ndim(trace) else 0
        most = fields.MAX_TRACE_VALUES // self.cells - beside
        integer(f"the {field}'s number of slots", slots, 1, most)
        return fields.checked_array(
            field,
            trace,
            (slots, *self.shape),
            "slots by nodes by services",
            lambda slot, *cell: f"slot {slot}, {self._cell(*cell)}: {field}",
            dtype=np.float32,
        )

    def _checked_positions(self) -> Floats:
        given: Any = self.positions
        if not isinstance(given, list | tuple | np.ndarray) or len(given) != self.num_nodes:
            raise InputError(f"positions must have one [x, y] for each of {self.num_nodes} nodes")
        for name, position in zip(self.node_names, given, strict=True):
            try:
                valid = np.shape(position) == (2,) and np.isfinite(position).all()
            except (TypeError, ValueError):
                valid = False
            if not valid:
                raise InputError(
                    f"node {name!r}: position is {show(position)}; it must be [x, y] in metres, "
                    "for every node or for none"
                )
        return frozen(np.array(given, np.float64))

    @property
    def num_nodes(self) -> int:
        """N."""
        return len(self.node_names)

    @property
    def num_services(self) -> int:
        """S."""
        return len(self.service_names)

    @property
    def num_slots(self) -> int:
        """The length of the trace, or 0 without one."""
        return 0 if self.trace is None else len(self.trace)

    @property
    def past_slots(self) -> int:
        """The length of the past, or 0 without one."""
        return 0 if self.past is None else len(self.past)

    @property
    def slots_per_day(self) -> float:
        """From `slot_seconds`; without it, a slot is an hour."""
        return float(f"{DAY / (self.slot_seconds or 3600.0):.12g}")  # whole where it should be

    @cached_property
    def record(self) -> NDArray[np.float32]:
        """The past and then the trace. Its first slot begins a day."""
        trace = self._require_trace()
        return trace if self.past is None else frozen(np.concatenate([self.past, trace]))

    @property
    def shape(self) -> tuple[int, int]:
        """(N, S): the shape of a placement."""
        return len(self.node_names), len(self.service_names)

    @property
    def cells(self) -> int:
        """N times S."""
        return self.num_nodes * self.num_services

    @property
    def cloud_rate(self) -> Floats:
        """(S,) service rate of the link to the cloud, in tasks/s."""
        return self.core_mbps / (self.mb_per_gcycle * self.gcycles_per_task)

    @cached_property
    def neighbours(self) -> Neighbours:
        """Each node's neighbour list."""
        lists = neighbours_of(self.links, self.num_nodes)
        first, last, members = map(frozen, lists[:3])
        return Neighbours(first, last, members, lists.grouped)

    def neighbourhood(self, node: int) -> NDArray[np.int64]:
        """The indices of a node and its neighbours."""
        first, last, members, _ = self.neighbours
        return members[first[node] : last[node]]

    def replace(self, **changes: Any) -> Scenario:
        """A copy with some fields changed."""
        known_keys("scenario field", changes, self._values())
        if "arrivals" in changes and changes.get("trace", self.trace) is not None:
            raise InputError("arrivals follow from the trace; change the trace, or use at(slot)")
        return dataclasses.replace(self, **changes)

    def _require_trace(self) -> NDArray[np.float32]:
        if self.trace is None:
            raise InputError("this scenario has no trace, so it has no slots")
        return self.trace

    def with_demand(self, arrivals: NDArray[Any]) -> Scenario:
        """The same network with a demand that stays at `arrivals`."""
        still = {"trace": None, "past": None, "slot_seconds": None, "online": False}
        return self.replace(**still, loading_price=0.0, arrivals=arrivals)

    def at(self, slot: int) -> Scenario:
        """One slot of the trace, as a scenario without a trace."""
        trace = self._require_trace()
        return self.with_demand(trace[integer("slot", slot, 0, len(trace) - 1)])

    def window(self, start: int, stop: int) -> Scenario:
        """The slots from `start` up to, but without, `stop`. Online, the earlier are its past."""
        trace = self._require_trace()
        integer("start", start, 0, len(trace) - 1)
        trace = trace[start : integer("stop", stop, start + 1, len(trace))]
        return self._after(start, trace) if self.online else self.replace(trace=trace, past=None)

    def before(self, slot: int) -> Scenario:
        """All that is known before a slot: the network, and the demand until then as `past`.

        Its trace is one slot that stands in for the unknown one: the last on record, or if there
        is none, the same rate for every service at a node, which takes 40% of its CPU.
        """
        seen = self.past_slots + integer("slot", slot, 0, len(self._require_trace()))
        if seen:
            return self._after(slot, frozen(self.record[seen - 1 : seen]))
        rates = GUESSED_LOAD * self.gcycles_per_s / self.gcycles_per_task.sum()
        guess = np.repeat(rates[None, :, None], self.num_services, axis=2)
        return self._after(slot, frozen(guess.astype(np.float32)))

    def _after(self, slot: int, trace: NDArray[np.float32]) -> Scenario:
        """Another trace from a slot on. The past, which may be long, is not copied or checked."""
        seen, new = self.past_slots + slot, object.__new__(Scenario)
        new.__dict__.update({key: value for key, value in vars(self).items() if key != "record"})
        past, arrivals = self.record[:seen] if seen else None, frozen(trace[0].astype(np.float64))
        new.__dict__.update(past=past, trace=trace, arrivals=arrivals)
        return new

    def span(self, name: str) -> Scenario:
        """A part of the trace: "train" (first 60%), "validation" (15%) or "test" (last 25%)."""
        slots = len(self._require_trace())
        if slots < 6:
            raise InputError(f"the trace has {slots} slots; splitting it takes 6 or more")
        start, stop = (int(share * slots) for share in SPANS[choice("span", name, SPANS)])
        return self.window(start, stop)

    def _values(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return values | {"provenance": dict(self.provenance)}

    def to_dict(self) -> dict[str, Any]:
        """The scenario as plain JSON values."""
        return document.encode(self._values())

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Scenario:
        """The scenario that `to_dict` or a file describes."""
        return cls(**document.decode(data))

    def save(self, path: PathLike) -> None:
        """Write the scenario as JSON, atomically."""
        write_text(path, document.to_text(self.to_dict()))

    @classmethod
    def load(cls, path: PathLike) -> Scenario:
        """Read a scenario file."""
        data = read_json(path)
        try:
            return cls.from_dict(data)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Scenario):
            return NotImplemented
        pairs = zip(self._values().values(), other._values().values(), strict=True)
        return all(np.array_equal(mine, theirs) for mine, theirs in pairs)

    def __hash__(self) -> int:
        return hash((self.node_names, self.service_names, float(self.arrivals.sum())))

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self._values(),)

    def __deepcopy__(self, memo: dict[int, Any]) -> Scenario:
        return self

    def __repr__(self) -> str:
        links = self.links if isinstance(self.links, str) else len(self.links)
        slots = f", slots={self.num_slots}" if self.num_slots else ""
        slots += ", online=True" * self.online
        return (
            f"Scenario(nodes={self.num_nodes}, services={self.num_services}, links={links!r}, "
            f"routing={self.routing!r}{slots})"
        )


def _rebuild(values: dict[str, Any]) -> Scenario:
    return Scenario(**values)


ScenarioLike = Scenario | Mapping[str, Any] | PathLike


def as_scenario(source: ScenarioLike) -> Scenario:
    """A Scenario from itself, its dict or its path."""
    if isinstance(source, Scenario):
        return source
    if isinstance(source, Mapping):
        return Scenario.from_dict(source)
    if isinstance(source, str | os.PathLike):
        return Scenario.load(source)
    raise InputError(f"scenario is {show(source)}; it must be a Scenario, a dict or a path")
