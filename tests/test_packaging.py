import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.helpers import ROOT


@pytest.mark.slow
def test_the_wheel_holds_all_that_the_packages_need(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    for name in ("mec_env", "baselines", "experiments"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=ignored)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    files = (path for name in ("mec_env", "baselines") for path in (tmp_path / name).rglob("*"))
    expected = {path.relative_to(tmp_path).as_posix() for path in files if path.is_file()}
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info" not in name} == expected
