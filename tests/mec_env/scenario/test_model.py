import codecs
import copy
import json
import pickle

import numpy as np
import pytest

import mec_env
from mec_env import InputError, Scenario, files
from tests.helpers import DATA, varied_case


@pytest.fixture
def document():
    return mec_env.random_scenario(
        0, nodes=4, services=3, topology="clusters", clusters=2
    ).to_dict()


@pytest.mark.parametrize(
    "options", [{}, {"topology": "radius"}, {"slots": 5, "loading_price": 1e-4}]
)
def test_saving_and_copying_lose_nothing(options, tmp_path):
    scenario = mec_env.random_scenario(1, cpu_sharing=np.arange(96).reshape(12, 8), **options)
    scenario.save(tmp_path / "city.json")
    assert Scenario.load(tmp_path / "city.json") == scenario
    assert pickle.loads(pickle.dumps(scenario)) == copy.copy(scenario) == scenario
    assert scenario != scenario.replace(epsilon=0.2)


def test_a_stored_format_1_file_with_every_key_opens():
    scenario = Scenario.load(DATA / "scenario_format_1.json")
    assert scenario.trace.tolist() == [[[10, 20], [30, 0], [5, 5]], [[15, 25], [0, 40], [6, 7]]]
    assert scenario.links.tolist() == [[0, 1], [1, 2]]
    assert scenario.node_names == ("café", "school", "depot")
    assert (scenario.loading_price, scenario.slot_seconds, scenario.routing) == (1e-5, 60, "exact")


def test_a_scenario_cannot_be_changed():
    arrivals = np.ones((12, 8))
    scenario = mec_env.random_scenario(0).replace(arrivals=arrivals)
    arrivals[:] = 2
    assert (scenario.arrivals == 1).all()
    with pytest.raises(AttributeError):
        scenario.epsilon = 1
    with pytest.raises(ValueError, match="WRITEABLE"):
        scenario.arrivals.flags.writeable = True


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (("nodes", 3, "storage_gb"), -5, "node 'n3': storage_gb is -5; it must be 0 or more"),
        (("nodes", 0, "gcycles_per_s"), float("nan"), "node 'n0': gcycles_per_s is nan"),
        (("nodes", 0, "lan_delay_s"), None, "lan_delay_s is None; it must be a number"),
        (("nodes", 0, "lan_delay_s"), True, "lan_delay_s is True"),
        (("nodes", 1, "name"), "n0", "2 nodes are named 'n0'"),
        (("nodes", 1, "position"), None, "node 'n1': position"),
        (("nodes", 1, "storage"), 1, "did you mean 'storage_gb'"),
        (("nodes",), [], "0 nodes"),
        (("services", 1, "gcycles_per_task"), 0, "service 's1': gcycles_per_task is 0; .* above 0"),
        (("services", 1, "core_mbps"), "160", "core_mbps is '160'"),
        (("services", 1), {"name": "x"}, "service 'x': storage_gb is missing"),
        (("arrivals", 2, 1), float("inf"), "node 'n2', service 's1': arrivals is inf"),
        (("arrivals", 2), [1.0], "rows of different lengths"),
        (("arrivals",), [[1, 2, 3]], r"arrivals has shape \(1, 3\); it must have shape \(4, 3\)"),
        (("links", 0, 1), "n9", "unknown node 'n9'"),
        (("links", 0, 1), "n0", "linked to itself"),
        (("links",), "ful", "did you mean 'full'"),
        (("routing",), "exct", "did you mean 'exact'"),
        (("epsilonn",), 1, "did you mean 'epsilon'"),
        (("loading_price",), 1, "needs demand that moves"),
        (("format",), 2, "upgrade mec-env"),
    ],
)
def test_bad_values_are_named(document, path, value, message):
    inner = document
    for key in path[:-1]:
        inner = inner[key]
    inner[path[-1]] = value
    with pytest.raises(InputError, match=message):
        Scenario.from_dict(document)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_files_in_any_unicode_encoding_read_alike(document, encoding, tmp_path):
    document["services"][0]["name"] = "vidéo"
    text = json.dumps(document, ensure_ascii=False, indent=1).replace("\n", "\r\n")
    (tmp_path / "a.json").write_bytes(text.encode(encoding))
    assert Scenario.load(tmp_path / "a.json") == Scenario.from_dict(document)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b'{"format": 1,', "line 1"),
        (b'{"format": 1, "format": 1}', "twice"),
        (b"[1]", "must be an object"),
        (codecs.BOM_UTF16_LE + b"{", "cut short"),
    ],
)
def test_broken_files_are_named(content, message, tmp_path):
    (tmp_path / "a.json").write_bytes(content)
    with pytest.raises(InputError, match=f"a.json.*{message}"):
        Scenario.load(tmp_path / "a.json")


def test_a_damaged_trace_is_refused():
    document = mec_env.random_scenario(0, slots=3).to_dict()
    document["trace"]["data"] = document["trace"]["data"][:-40]
    with pytest.raises(InputError, match="trace: data"):
        Scenario.from_dict(document)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    files.write_text(tmp_path / "a.txt", "old")
    with pytest.raises(UnicodeError):
        files.write_text(tmp_path / "a.txt", "new \ud800")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.txt", "old")]


def test_spans_cut_the_trace_without_overlap():
    scenario = mec_env.random_scenario(0, slots=21)
    parts = [scenario.span(name).trace for name in ("train", "validation", "test")]
    assert [len(part) for part in parts] == [12, 3, 6]
    np.testing.assert_array_equal(np.concatenate(parts), scenario.trace)


@pytest.mark.parametrize("seed", range(30))
def test_neighbourhoods_are_the_links(seed):
    scenario = varied_case(seed, topology="radius", radius_m=40)[0]
    apart = np.linalg.norm(scenario.positions[:, None] - scenario.positions, axis=2)
    for node in range(scenario.num_nodes):
        assert scenario.neighbourhood(node).tolist() == np.flatnonzero(apart[node] <= 40).tolist()


def test_every_field_is_saved_and_compared(tmp_path):
    plain = mec_env.random_scenario(0, nodes=3, services=2, slots=2)
    changes = {
        "online": True,
        "past": plain.trace[::-1],
        "slot_seconds": 60,
        "loading_price": 1e-4,
        "provenance": {"trace": "measured"},
        "positions": None,
        "outsourcing": "share",
        "epsilon": 2,
    }
    for field, value in changes.items():
        changed = plain.replace(**{field: value})
        changed.save(tmp_path / "a.json")
        assert mec_env.as_scenario(tmp_path / "a.json") == changed != plain, field


def test_a_slot_is_an_hour_unless_its_length_is_known():
    scenario = mec_env.random_scenario(0, slots=2)
    assert scenario.slots_per_day == 24
    for slots in (7, 61, 1440):
        assert scenario.replace(slot_seconds=86_400 / slots).slots_per_day == slots


@pytest.mark.parametrize("slot", range(4))
def test_before_a_slot_only_earlier_demand_is_known(slot):
    scenario = mec_env.random_scenario(0, slots=3, past_slots=2, online=True)
    earlier, known = np.concatenate([scenario.past, scenario.trace[:slot]]), scenario.before(slot)
    np.testing.assert_array_equal(known.record, [*earlier, earlier[-1]])
    np.testing.assert_array_equal(known.arrivals, earlier[-1])
