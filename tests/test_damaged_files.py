"""Damaged scenarios, results and grids either open and work, or get one clear line."""

import copy
import json
import os
import random
import re
import shutil

import pytest

from baselines import Comparison, ParameterStudy
from baselines.sweep.grid import read_grid
from baselines.sweep.jobs import Store
from baselines.sweep.report import Report
from mec_env import InputError, Scenario, random_scenario
from tests.helpers import DATA

ROUNDS = int(os.environ.get("MEC_ENV_FUZZ_ROUNDS", "150"))


def nested(depth, inside="1"):
    return "[" * depth + inside + "]" * depth


ODD = ["-1", "0", "1", "0.5", "1e308", "true", '""', '"1"', '"ice"', '"a:b"', r'"\u0000"', "[]"]
ODD += ["{}", "[[]]", "[1, [2]]", '["a", 1]', "[{}]", "[0, 0]", "9" * 20, "9" * 400, "9" * 4301]
ODD += [nested(20), nested(33), nested(70), nested(600)]
ODD_JSON = [*ODD, "null", "NaN", "-Infinity", r'"\ud800"', '{"a": 1}', "[null]"]
ODD_TOML = [*ODD, "nan", "inf", "2024-05-06", "10:00:00", "0x" + "f" * 5000, "{a = 1}"]
GRID = """format = 1
policies = ["greedy", "planner:moves=10"]
seeds = [0, 1]
steps = 320
instances = 1
algorithms = ["a2c", {algo = "ppo", label = "p", network = "service", steps = 64, imitate = 0, \
init = "pretrained", decay = 0.5, hyper = {n_envs = 2}, options = {reward = "improvement"}}]
environments = [{id = "EdgeCache-v0", label = "e", options = {nodes = 2, services = 2, \
topology = "full", lan_delay_s = [0.001, 0.002]}}, {scenario = "a.json"}]
"""


def with_damaged_bytes(text, rng):
    raw = text.encode()
    start = rng.randrange(len(raw))
    inserted = rng.choice([b"", rng.randbytes(1), rng.choice(b'[]{}",-.0e').to_bytes()])
    return raw[:start] + inserted + raw[start + rng.choice([0, 1, 1, 9, len(raw)]) :]


def damaged_json(document, rng):
    """One value is replaced, removed or repeated, or else some bytes are."""
    if rng.random() < 0.2:
        return with_damaged_bytes(json.dumps(document), rng)
    inner = document = copy.deepcopy(document)
    while True:
        key = rng.choice(list(inner) if isinstance(inner, dict) else range(len(inner)))
        if not (isinstance(inner[key], dict | list) and inner[key]) or rng.random() < 0.25:
            break
        inner = inner[key]
    if rng.random() < 0.15:
        del inner[key]
    elif isinstance(inner, list) and rng.random() < 0.15:
        inner.append(inner[key])
    else:
        inner[key] = "HERE"
    return json.dumps(document).replace('"HERE"', rng.choice(ODD_JSON)).encode()


def damaged_toml(text, rng):
    if rng.random() < 0.2:
        return with_damaged_bytes(text, rng)
    patterns = r'"[^"]*"|(?<=[ \[])[\d.]+', r"\[[^\[\]]*\]|\{[^{}]*\}"
    start, end = rng.choice([m.span() for p in patterns for m in re.finditer(p, text)])
    return (text[:start] + rng.choice(ODD_TOML) + text[end:]).encode()


def fuzz(path, damage, original, use):
    refused = 0
    for seed in range(ROUNDS):
        path.write_bytes(damage(original, random.Random(seed)))
        try:
            use(path)
        except InputError as error:
            refused += 1
            assert len(str(error)) < 1000, seed
        except Exception as error:
            error.add_note(f"with seed {seed}")
            raise
    assert 0 < refused < 0.97 * ROUNDS


pytestmark = pytest.mark.filterwarnings("ignore:.*is not UTF-8")


@pytest.mark.parametrize("slots", [0, 2])
def test_damaged_scenarios(tmp_path, slots):
    def use(path):
        scenario = Scenario.load(path)
        assert Scenario.from_dict(scenario.to_dict()) == scenario
        json.dumps(scenario.to_dict(), ensure_ascii=False, allow_nan=False).encode()

    scenario = random_scenario(0, nodes=3, services=2, slots=slots, cpu_sharing=[[1, 2]] * 3)
    scenario = scenario.replace(links=[[0, 1]], positions=[[0, 1]] * 3, provenance={"a": "b"})
    fuzz(tmp_path / "a.json", damaged_json, scenario.to_dict(), use)


def test_damaged_comparisons(tmp_path):
    document = json.loads((DATA / "comparison_format_1.json").read_text())
    del document["summary"]  # which is never read
    fuzz(tmp_path / "a.json", damaged_json, document, lambda path: str(Comparison.load(path)))


def test_damaged_studies(tmp_path):
    document = json.loads((DATA / "study_format_1.json").read_text())
    for point in document["points"]:
        del point["comparison"]["summary"]
    fuzz(tmp_path / "a.json", damaged_json, document, lambda path: str(ParameterStudy.load(path)))


def test_damaged_results_of_a_sweep(tmp_path):
    folder = shutil.copytree(DATA / "sweep_format_1", tmp_path / "sweep")
    job = next(job for job in read_grid(folder / "grid.toml") if "train" in job.spec)
    path = folder / "results" / f"{job.name}.json"

    def use(_):
        report = Report([(job, result := Store(folder).load(job))], {}, 0)
        assert "a2c" in str(report)
        if result["curves"] != document["curves"]:
            report.figure()

    fuzz(path, damaged_json, document := json.loads(path.read_text()), use)


def test_damaged_grids(tmp_path):
    random_scenario(0, nodes=2, services=2).save(tmp_path / "a.json")
    fuzz(tmp_path / "a.toml", damaged_toml, GRID, lambda path: [j.name for j in read_grid(path)])


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("arrivals", nested(33), "nested too deeply"),
        ("cpu_sharing", nested(65), "nested too deeply"),
        ("links", nested(100_000), "nested too deeply"),
        ("epsilon", "1" * 4301, "an integer has more than 300 digits"),
        ("epsilon", "-" + "1" * 400, "an integer has more than 300 digits"),
        ("links", f"[[0, {2**64}]]", "there is no node"),
        ("format", '"1"', "format '1' is not format 1: it must be a number"),
    ],
    ids=lambda value: value[:12],
)
def test_a_scenario_beyond_what_python_reads_gets_one_line(cli, tmp_path, key, value, message):
    document = random_scenario(0, nodes=2, services=2).to_dict() | {key: "HERE"}
    (tmp_path / "a.json").write_text(json.dumps(document).replace('"HERE"', value))
    code, _, errors = cli("solve", "a.json")
    assert (code, errors.count("\n")) == (2, 1)
    assert message in errors


def test_deep_lists_from_python_are_refused():
    document = random_scenario(0, nodes=2, services=2).to_dict()
    with pytest.raises(InputError, match="arrivals has"):
        Scenario.from_dict(document | {"arrivals": json.loads(nested(33))})


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"seeds = {nested(600)}", "nested too deeply"),
        ("seeds = " + "{a = " * 600 + "1" + "}" * 600, "nested too deeply"),
        ("a." * 600 + "a = 1", "nested too deeply"),
        ("steps = " + "1" * 4301, "more than 300 digits"),
    ],
    ids=lambda value: value[:12],
)
def test_a_grid_beyond_what_python_reads_gets_one_line(cli, tmp_path, line, message):
    (tmp_path / "a.toml").write_text(line)
    code, _, errors = cli("sweep", "a.toml", "--out", "out")
    assert (code, errors.count("\n")) == (2, 1)
    assert message in errors
