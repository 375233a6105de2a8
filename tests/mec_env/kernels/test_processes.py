import shutil

import pytest

from tests.helpers import ROOT, python

pytestmark = pytest.mark.slow

PACKAGE = {
    "__init__.py": "",
    "inner.py": "from mec_env.kernels.jit import helper\n@helper\ndef inner():\n    return 1\n",
    "outer.py": "from mec_env.kernels.jit import kernel\nfrom toy.inner import inner\n"
    "@kernel\ndef outer():\n    return inner()\n",
}
CALL = "from toy.outer import outer; print(outer(), sum(outer.stats.cache_hits.values()))"


@pytest.fixture
def toy(tmp_path):
    (tmp_path / "toy").mkdir()
    for name, text in PACKAGE.items():
        (tmp_path / "toy" / name).write_text(text)
    return tmp_path


def test_a_fresh_process_makes_an_id_without_heavy_imports_or_threads():
    code = """
import sys, gymnasium
env = gymnasium.make("mec_env:EdgeCache-v0")
env.reset(seed=0); env.step(1)
print([name for name in ("torch", "matplotlib", "pandas", "baselines") if name in sys.modules])
import torch
torch.set_num_threads(3)
gymnasium.make_vec("EdgeCache-v0", 8).reset()
print(torch.get_num_threads())
"""
    assert python(code).split() == ["[]", "3"]


@pytest.mark.parametrize("method", ["fork", "forkserver", "spawn"])
def test_workers_step_under_every_start_method(method):
    code = f"""
import gymnasium
native = gymnasium.make_vec("mec_env:EdgeCache-v0", 2)
workers = gymnasium.make_vec("EdgeCache-v0", 2, "async", {{"context": "{method}"}})
native.reset(seed=0); workers.reset(seed=0)
print((native.step([1, 2])[1] == workers.step([1, 2])[1]).all())
workers.close()
"""
    assert python(code).strip() == "True"


def test_a_threaded_batch_goes_on_in_a_forked_child():
    code = """
import os, gymnasium
envs = gymnasium.make_vec("mec_env:EdgeCache-v0", 16, threads=2)
envs.reset(seed=0)
child = os.fork()
if child:
    os.waitpid(child, 0)
print(envs.step([1] * 16)[1].sum(), flush=True)
os._exit(0)
"""
    in_child, in_parent = python(code).split()
    assert in_child == in_parent


def test_the_cache_follows_a_change_in_a_called_file(toy):
    places = {"PYTHONPATH": str(toy), "NUMBA_CACHE_DIR": "", "PYTHONDONTWRITEBYTECODE": "1"}
    assert [python(CALL, **places).split() for _ in range(2)] == [["1", "0"], ["1", "1"]]
    (toy / "toy" / "inner.py").write_text(PACKAGE["inner.py"].replace("1", "2"))
    assert python(CALL, **places).split() == ["2", "0"]


def test_an_install_with_no_writable_folder_works(tmp_path):
    # Files where the folders should be: unlike permissions, they stop the superuser too.
    shutil.copytree(
        ROOT / "mec_env", tmp_path / "mec_env", ignore=shutil.ignore_patterns("__pycache__")
    )
    blocked = tmp_path / "mec_env" / "kernels" / "__pycache__"
    blocked.touch()
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import mec_env; "
    code += "print(mec_env.random_scenario(0).num_nodes, mec_env.__file__)"
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    assert python(code, **places).split() == ["12", str(tmp_path / "mec_env" / "__init__.py")]
    assert not list(tmp_path.rglob("*.nbi"))
