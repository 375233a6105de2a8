import pytest

from tests.helpers import python

pytestmark = pytest.mark.slow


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
