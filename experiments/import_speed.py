"""Time `mec-env import` on request logs, and write the table in docs/importing.md.

python -m experiments.import_speed
"""

from __future__ import annotations

import gzip
import shutil
import tempfile
from pathlib import Path

import numpy as np

from experiments.publish import machine, put_table
from experiments.timing import fresh_process


def write_log(path: Path, rows: int) -> None:
    """A day of requests at 100 nodes for 32 services, with ISO times to the millisecond."""
    rng = np.random.default_rng(0)
    milliseconds = np.sort(rng.integers(86_400_000, size=rows)).astype("timedelta64[ms]")
    with path.open("w") as log:
        log.write("timestamp,node,service\n")
        for part in np.array_split(milliseconds, rows // 100_000):
            times = np.datetime_as_string(np.datetime64("2026-01-01") + part).tolist()
            cells = zip(
                times, *(rng.integers(n, size=len(part)).tolist() for n in (100, 32)), strict=True
            )
            log.writelines(f"{when}Z,site-{node},app-{service}\n" for when, node, service in cells)


def measure(rows: int, packed: bool) -> list[str]:
    """One line of the table."""
    with tempfile.TemporaryDirectory() as folder:
        write_log(log := Path(folder, "log.csv"), rows)
        if packed:
            with log.open("rb") as plain, gzip.open(log := Path(folder, "log.gz"), "wb", 6) as out:
                shutil.copyfileobj(plain, out)
        arguments = ["import", "--trace", str(log), "--out", str(Path(folder, "scenario.json"))]
        seconds, peak = fresh_process(
            f"from baselines.cli import app; app({arguments}, standalone_mode=False)"
        )
        return [
            f"{rows:,}",
            f"{log.stat().st_size / 1e6:.0f} MB" + ", gzip" * packed,
            f"{seconds:.1f} s",
            f"{peak:.0f} MB",
        ]


if __name__ == "__main__":
    lines = [measure(10**6, False), measure(10**6, True), measure(10**7, False)]
    put_table(
        "docs/importing.md",
        "import",
        ["Rows", "File", "Time", "Peak memory"],
        lines,
        f"{machine()}.",
    )
