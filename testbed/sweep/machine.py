"""Carries out a run on this machine: one at a time, each in a process of its own.

A law that crashes or leaks then costs one run, and not the sweep or the worker.
"""

import errno
import json
import os
import pickle
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryFile, gettempdir
from typing import IO

from testbed.errors import FluidbedError
from testbed.results.files import writing
from testbed.sweep import rows
from testbed.sweep.parcel import Parcel

TURN = "\0fluidbed-sweep"  # an abstract socket: shared by all users, freed when its holders die
POLL = 0.1
TIME_TO_STOP = 20


def execute(parcel: Parcel, folder: Path, stop: threading.Event | None = None) -> rows.Row:
    """Wait for the machine, then run into `folder`. Setting `stop` ends either early."""
    stop = stop or threading.Event()
    # Files with no name, so that a kill leaves none behind.
    with _turn(stop) as turn, TemporaryFile() as mail, TemporaryFile() as errors:
        with writing(Path(gettempdir())):
            pickle.dump(parcel, mail)
            mail.seek(0)
        started = _now()
        status = _run_child(folder, mail, errors, turn, stop)
        mail.seek(0)
        errors.seek(0)
        try:
            row: rows.Row = json.load(mail)
        except ValueError:
            how = f"was killed by signal {-status}" if status < 0 else f"exited with {status}"
            last = errors.read().decode(errors="replace").strip().rpartition("\n")[2]
            row = rows.of_failure(f"The run's process {how}. {last}".strip())
        return row | {"machine": socket.gethostname(), "started": started, "finished": _now()}


@contextmanager
def _turn(stop: threading.Event) -> Iterator[int]:
    with socket.socket(socket.AF_UNIX) as lock:
        while True:
            try:
                lock.bind(TURN)
                break
            except OSError as error:
                if error.errno != errno.EADDRINUSE:
                    raise
            if stop.wait(POLL):
                raise FluidbedError("the sweep was stopped")
        yield lock.fileno()


def _run_child(
    folder: Path, mail: IO[bytes], errors: IO[bytes], turn: int, stop: threading.Event
) -> int:
    child = subprocess.Popen(
        [sys.executable, "-P", "-m", "testbed.sweep.child", str(mail.fileno()), folder],
        stdin=subprocess.PIPE,
        stderr=errors,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        # With the turn: if we are killed, the machine stays taken until the run has gone too.
        pass_fds=[mail.fileno(), turn],
        start_new_session=True,
    )
    try:
        while child.poll() is None and not stop.wait(POLL):
            pass
    finally:
        with suppress(subprocess.TimeoutExpired):
            child.communicate(timeout=TIME_TO_STOP)  # closes its input
        child.kill()
    return child.wait()


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")
