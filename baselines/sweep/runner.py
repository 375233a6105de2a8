"""Running the jobs that have no result yet."""

from __future__ import annotations

import contextlib
import json
import logging
import os
import uuid
from asyncio import CancelledError
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from baselines.sweep.grid import Job, read_grid
from baselines.sweep.jobs import Outcome, Store, do
from baselines.sweep.report import Report
from mec_env import InputError
from mec_env.checks import integer, optional_module
from mec_env.files import PathLike

Finished = Iterator[tuple[Job, Outcome | BaseException]]


def sweep(
    grid: PathLike,
    out: PathLike,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Callable[[int, int], Any] | None = None,
) -> Report:
    """Run a grid into a folder, skipping what is already there.

    Jobs go to the Dask `scheduler` at an address, or else to `workers` local processes (by default
    one a core). With `workers=0` they run one after another in this process, without Dask.
    """
    if scheduler is not None and workers is not None:
        raise InputError("a scheduler brings its own workers; drop --workers")
    count = os.cpu_count() or 1 if workers is None else integer("workers", workers)
    jobs, store, failures = read_grid(grid), Store(Path(out).expanduser()), {}
    missing = list({job.name: job for job in jobs if store.load(job) is None}.values())
    if missing:
        store.folder.mkdir(parents=True, exist_ok=True)
        report = progress or (lambda *_: None)
        report(0, len(missing))
        finished = _on_dask(missing, scheduler, count) if count else _in_turn(missing)
        with contextlib.closing(finished):  # type: ignore[type-var]
            for done, (job, outcome) in enumerate(finished, 1):
                if isinstance(outcome, BaseException):
                    failures[str(job)] = f"{type(outcome).__name__}: {outcome}"
                else:
                    store.save(job, outcome)
                report(done, len(missing))
    results = [(job, result) for job in jobs if (result := store.load(job)) is not None]
    return Report(results, failures, len(missing) - len(failures))


def _attempt(spec: dict[str, Any]) -> Outcome | Exception:
    try:
        return do(spec)
    except Exception as error:
        return error


def _in_turn(jobs: list[Job]) -> Finished:
    for job in jobs:
        yield job, _attempt(job.spec)


def _on_dask(jobs: list[Job], scheduler: str | None, workers: int) -> Finished:
    distributed = optional_module("distributed", "sweep")
    with contextlib.ExitStack() as stack:
        target: Any = scheduler or stack.enter_context(
            distributed.LocalCluster(
                n_workers=min(workers, len(jobs)),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                worker_dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.ERROR,
            )
        )
        try:
            client = stack.enter_context(
                distributed.Client(target, timeout=15, set_as_default=False)
            )
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from None
        # A spec is sent as text, since Dask would look for tasks inside a dict. Keys are new each
        # time, so that a failure that a scheduler remembers does not stand in for a new attempt.
        futures = {
            client.submit(
                _from_text, json.dumps(job.spec), key=f"{job.name}-{uuid.uuid4().hex}"
            ): job
            for job in jobs
        }
        for future in distributed.as_completed(list(futures), loop=client.loop):
            try:
                outcome = future.result()
            except (Exception, CancelledError) as error:  # its workers died, or the scheduler did
                outcome = error
            yield futures.pop(future), outcome
            future.release()


def _from_text(spec: str) -> Outcome | Exception:
    return _attempt(json.loads(spec))
