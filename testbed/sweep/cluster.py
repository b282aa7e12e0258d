"""Spreads runs over a dask.distributed cluster.

Each worker is given one run at a time, by address. Left to itself, Dask would give a worker a run
for each of its threads, and those would wait for the machine while other machines stood idle.
"""

import logging
import secrets
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from distributed import Client, Future

from testbed.errors import BadInput, FluidbedError, MachineLacks
from testbed.results.files import write_whole
from testbed.sweep import rows, worker
from testbed.sweep.folder import SweepFolder
from testbed.sweep.jobs import Job

ATTEMPTS = 3  # so that a run that brings machines down does not take them all
PATIENCE = 120  # seconds without any worker
POLL = 0.25


@dataclass
class _Task:
    job: Job
    failures: list[rows.Row] = field(default_factory=list)
    tried: set[str] = field(default_factory=set)  # workers


def outcomes(jobs: list[Job], folder: SweepFolder, address: str) -> Iterator[tuple[Job, rows.Row]]:
    """Each job with its row, as they finish. Their folders are back in the sweep's by then."""
    client = _connect(address)
    name = secrets.token_hex(8)
    try:
        yield from _dispatch(client, name, [_Task(job) for job in jobs], folder)
    except (OSError, CancelledError) as error:
        raise FluidbedError(
            f"lost the Dask scheduler at {address}; run the same command again to go on"
        ) from error
    finally:
        with suppress(Exception):  # the cluster may be gone
            client.run(worker.stop, name, on_error="ignore", callback_timeout=5)
        _close(client)


def _connect(address: str) -> Client:
    # In two steps, since a client that failed to start hangs at exit unless it is closed.
    client = Client.__new__(Client)
    try:
        Client.__init__(client, address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        _close(client)
        raise BadInput(
            f"cannot use the Dask scheduler at {address}: {error}; give the address that "
            "`dask scheduler` printed and, for tls://, the settings in docs/sweeps.md"
        ) from error
    return client


def _close(client: Client) -> None:
    """Dask logs a traceback on closing a client that has lost its scheduler; we give the cause."""
    log = logging.getLogger("distributed.client")
    was, log.disabled = log.disabled, True
    with suppress(Exception):
        client.close(timeout=5)
    log.disabled = was


def _dispatch(
    client: Client, name: str, waiting: list[_Task], folder: SweepFolder
) -> Iterator[tuple[Job, rows.Row]]:
    running: dict[str, tuple[_Task, Future]] = {}
    staffed = time.monotonic()
    while waiting or running:
        if client.status != "running":
            raise ConnectionError
        workers = set(client.nthreads())
        if workers:
            staffed = time.monotonic()
        elif time.monotonic() - staffed > PATIENCE:
            raise MachineLacks(
                f"the Dask scheduler has had no worker for {PATIENCE} s; "
                "start one with `dask worker ADDRESS` and run the same command again"
            )
        for address, (task, future) in list(running.items()):
            if future.done() or address not in workers:
                del running[address]
                if row := _collect(task, future, address, folder):
                    yield task.job, row
                else:
                    waiting.insert(0, task)
        for task in [task for task in waiting if task.failures]:
            if len(task.failures) >= ATTEMPTS or (workers and workers <= task.tried):
                waiting.remove(task)
                folder.place(task.job)
                yield task.job, task.failures[-1]
        for address in sorted(workers - running.keys()):
            if chosen := next((task for task in waiting if address not in task.tried), None):
                waiting.remove(chosen)
                arguments = chosen.job.parcel(), name, worker.versions()
                future = client.submit(worker.work, *arguments, workers=[address], pure=False)
                running[address] = chosen, future
        time.sleep(POLL)


def _collect(task: _Task, future: Future, address: str, folder: SweepFolder) -> rows.Row | None:
    """The run's row; or None if the fault was the worker's, and another may do better."""
    try:
        row, files = future.result(timeout=PATIENCE if future.done() else 0.001)
    except (Exception, CancelledError) as error:
        future.cancel()
        if isinstance(error, TimeoutError | CancelledError):
            row = rows.of_failure(f"Worker {address} was lost.")
        else:
            status = error.status if isinstance(error, FluidbedError) else FluidbedError.status
            row = rows.of_failure(f"Worker {address} failed: {error}", status)
    else:
        _store(files, folder.place(task.job))
        if row["exit_status"] != MachineLacks.status and row["status"] != "interrupted":
            return row
    task.failures.append(row)
    task.tried.add(address)
    return None


def _store(files: dict[str, bytes], place: Path) -> None:
    for name, content in files.items():
        if not (place / name).resolve().is_relative_to(place.resolve()):
            raise FluidbedError(f"a worker sent {name!r}, which is outside its result folder")
        write_whole(place / name, content)
