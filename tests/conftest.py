import os

# Two test processes share the cores, and no test opens a window.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")
os.environ["MPLBACKEND"] = "Agg"

import pytest  # noqa: E402

from baselines.cli import main  # noqa: E402


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run `mec-env` in a scratch folder; gives its exit code, output and error output."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code or 0, *capsys.readouterr())

    return run
