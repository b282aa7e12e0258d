"""Runs what a sweep's folder still lacks, and keeps its tables up to date."""

from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from testbed.errors import FluidbedError, MachineLacks
from testbed.sweep.folder import SweepFolder
from testbed.sweep.jobs import Job, expand
from testbed.sweep.machine import execute
from testbed.sweep.rows import Row

if TYPE_CHECKING:
    import pandas as pd

INVALID = 3


@dataclass(frozen=True)
class Sweep:
    path: Path
    table: "pd.DataFrame"  # sweep.csv
    means: "pd.DataFrame"  # means.csv
    exit_status: int


def sweep(
    scenario: str | Path,
    vary: Mapping[str, Sequence[Any]],
    output: str | Path,
    *,
    overrides: Mapping[str, Any] | None = None,
    repeat: int = 1,
    scheduler: str | None = None,
    simulate: bool = False,
    on_row: Callable[[Row], None] | None = None,
) -> Sweep:
    """Run every combination of `vary`, `repeat` times, skipping runs that `output` already has.

    `on_row` gets each row of sweep.csv as it is known, those of earlier runs first, with
    `resumed` added. After a KeyboardInterrupt the same call goes on from where this one stopped.
    """
    import pandas as pd  # not at the top, which each run's process imports too

    from testbed.sweep import plots, tables

    if scheduler is not None and not find_spec("distributed"):
        raise MachineLacks(
            '--scheduler needs Dask; in the checkout, run pip install ".[dask]", '
            "or sudo vagrant/provision.sh dask"
        )
    jobs = expand(scenario, vary, overrides or {}, repeat, simulate)
    keys = list(vary)
    with closing(SweepFolder(Path(output), keys)) as folder:
        rows = folder.finished(jobs)
        todo = [job for job in jobs if job.name not in rows]

        def table() -> list[Row]:
            return [job.columns | rows[job.name] for job in jobs if job.name in rows]

        tables.write_rows(folder.path, table())
        if on_row:
            for row in table():
                on_row(row | {"resumed": True})
        try:
            with closing(_outcomes(todo, folder, scheduler)) as outcomes:
                for job, row in outcomes:
                    folder.record(job, row)
                    rows[job.name] = row
                    tables.write_rows(folder.path, table())
                    if on_row:
                        on_row(job.columns | row | {"resumed": False})
        finally:
            means = tables.write_means(folder.path, table(), keys)
        plots.draw(folder.path / "figures", means, keys)
    return Sweep(folder.path, pd.DataFrame(table()), means, _exit_status(table()))


def _outcomes(
    jobs: list[Job], folder: SweepFolder, scheduler: str | None
) -> Generator[tuple[Job, Row], None, None]:
    if scheduler is None:
        for job in jobs:
            yield job, execute(job.parcel(), folder.place(job))
    elif jobs:
        from testbed.sweep import cluster

        yield from cluster.outcomes(jobs, folder, scheduler)


def _exit_status(rows: list[Row]) -> int:
    """The gravest outcome: a machine lacked something, a run broke, was invalid, or missed."""
    if any(row["exit_status"] == MachineLacks.status for row in rows):
        return MachineLacks.status
    if any(row["status"] != "complete" for row in rows):
        return FluidbedError.status
    if not all(row["valid"] for row in rows):
        return INVALID
    return 0 if all(row["passed"] for row in rows) else FluidbedError.status
