"""What a sweep asks of a Dask worker."""

import hashlib
import tempfile
import threading
from collections import defaultdict
from pathlib import Path
from sys import version_info

from distributed import get_worker

from testbed.errors import MachineLacks
from testbed.sweep.machine import execute
from testbed.sweep.parcel import Parcel
from testbed.sweep.rows import Row

_stops: defaultdict[str, threading.Event] = defaultdict(threading.Event)


def versions() -> str:
    """Pickled laws load only in the same Python, and other code might measure otherwise."""
    root, digest = Path(__file__).parents[2], hashlib.sha256()
    for package in ("agents", "testbed", "topologies"):
        for file in sorted((root / package).rglob("*.py")):
            digest.update(file.read_bytes())
    return f"fluidbed code {digest.hexdigest()[:8]} on Python {version_info[0]}.{version_info[1]}"


def work(parcel: Parcel, sweep: str, wanted: str) -> tuple[Row, dict[str, bytes]]:
    """The run's row, and the files of its result folder."""
    if versions() != wanted:
        raise MachineLacks(f"it has {versions()}, and the sweep {wanted}; install the same on both")
    # Dask clears that folder after a worker that was killed.
    with tempfile.TemporaryDirectory(dir=get_worker().local_directory) as name:
        folder = Path(name, "run")
        row = execute(parcel, folder, _stops[sweep])
        files = (file for file in folder.rglob("*") if file.is_file() and not file.is_symlink())
        return row, {str(file.relative_to(folder)): file.read_bytes() for file in files}


def stop(sweep: str) -> None:
    """End a sweep's run here. Dask itself cannot stop a task that has started."""
    _stops[sweep].set()
