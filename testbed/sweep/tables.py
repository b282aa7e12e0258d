"""sweep.csv, with a row for each run, and means.csv, with one for each point and metric."""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from testbed.results.files import encode, to_cell, write_whole
from testbed.sweep.rows import Row, counts

CONFIDENCE = 0.95
SUBJECTS = ("all:", "link:", "group:")
STATISTICS = ("metric", "mean", "ci_low", "ci_high", "n", "left_out")


def write_rows(folder: Path, rows: list[Row]) -> None:
    columns = list(dict.fromkeys(column for row in rows for column in row))
    _write(folder / "sweep.csv", columns or ["run"], rows)


def write_means(folder: Path, rows: list[Row], keys: list[str]) -> pd.DataFrame:
    """Failed and invalid runs are counted in `left_out`, and in nothing else."""
    points = defaultdict(list)
    for row in rows:
        points[tuple(row[key] for key in keys)].append(row)
    metrics = dict.fromkeys(name for row in rows for name in row if name.startswith(SUBJECTS))
    means = []
    for point, runs in points.items():
        good = list(filter(counts, runs))
        for metric in metrics:
            values = [run[metric] for run in good if metric in run]
            if values or not good:
                cells = (*point, metric, *interval(values), len(values), len(runs) - len(good))
                means.append(dict(zip([*keys, *STATISTICS], cells, strict=True)))
    _write(folder / "means.csv", [*keys, *STATISTICS], means)
    return pd.DataFrame(means, columns=[*keys, *STATISTICS])


def interval(values: list[float]) -> tuple[float, float, float]:
    """The mean and the ends of Student's interval for it. One value gives no interval."""
    n = len(values)
    mean = float(np.mean(values)) if n else math.nan
    if n < 2:
        return mean, math.nan, math.nan
    half = float(stdtrit(n - 1, (1 + CONFIDENCE) / 2) * np.std(values, ddof=1) / math.sqrt(n))
    return mean, mean - half, mean + half


def _write(path: Path, columns: list[str], rows: list[Row]) -> None:
    lines: list[list[Any]] = [columns, *([row.get(column) for column in columns] for row in rows)]
    write_whole(path, encode("".join(",".join(map(_cell, line)) + "\n" for line in lines)))


def _cell(value: Any) -> str:
    if value is None or value == "" or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    return to_cell(value) if isinstance(value, str) else repr(value)
