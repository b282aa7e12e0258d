"""The table of differences between results."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from testbed.errors import BadInput
from testbed.results import Result, read_result
from testbed.results.files import encode, to_cell
from testbed.results.metrics import Metrics, ratio, relative_error
from testbed.results.subject import Subject
from testbed.results.units import percent, show, unit_of

MOST_RESULTS = 20
OF_FLOWS = ("total_rate", "jain", "rtt", "lost", "completed", "completion_time")
OF_GROUPS = ("rate", "rtt", "window", "completion_time")
OF_LINKS = (
    "rate",
    "capacity",
    "utilization",
    "queue",
    "queue_delay",
    "queue_std",
    "price",
    "drops",
)


@dataclass(frozen=True)
class Row:
    subject: str
    metric: str
    unit: str  # SI; "%" is a share, shown in hundredths
    values: list[float]  # one for each result; NaN where it has none
    changes: list[float]  # relative to the first result

    def cells(self) -> list[str]:
        if self.unit == "%":
            return [percent(value).removeprefix("+") for value in self.values]
        return [
            show(value, self.unit) + ("" if math.isnan(change) else f" ({percent(change)})")
            for value, change in zip(self.values, self.changes, strict=True)
        ]


@dataclass(frozen=True)
class Differences:
    results: list[Result]
    labels: list[str]
    rows: list[Row]
    cautions: list[str]

    def cells(self) -> list[list[str]]:
        """The table as text, header first."""
        body = [[row.subject, row.metric, *row.cells()] for row in self.rows]
        return [["of", "metric", *self.labels], *body]

    def to_csv(self) -> bytes:
        lines = ["subject,metric,unit,run,value,change"]
        for row in self.rows:
            unit = "" if row.unit == "%" else row.unit
            for label, *numbers in zip(self.labels, row.values, row.changes, strict=True):
                cells = ["" if math.isnan(number) else f"{number:.9g}" for number in numbers]
                lines.append(
                    ",".join([to_cell(row.subject), row.metric, unit, to_cell(label), *cells])
                )
        return encode("\n".join(lines) + "\n")


def differences(folders: Sequence[Path | str]) -> Differences:
    """Each result's metrics, pooled over the second halves of its phases, beside the first's."""
    if not 2 <= len(folders) <= MOST_RESULTS:
        raise BadInput(f"compare takes from 2 to {MOST_RESULTS} result folders, not {len(folders)}")
    results = [read_result(folder) for folder in folders]
    labels = _labels([result.path for result in results])
    groups = dict.fromkeys(group.name for result in results for group in result.outline.groups)
    links = dict.fromkeys(link for result in results for link in result.busy_links)
    subjects: list[tuple[Subject, tuple[str, ...]]] = [(Subject(), OF_FLOWS)]
    subjects += [(Subject(link=link), OF_LINKS) for link in links]
    subjects += [(Subject(groups=(group,)), OF_GROUPS) for group in groups]
    rows = [row for link in links for row in _savings(link, results, labels)]
    for subject, metrics in subjects:
        found = [result.measured.overall(subject) for result in results]
        for metric in metrics:
            values = _pick(found, metric)
            changes = [math.nan, *(relative_error(value, values[0]) for value in values[1:])]
            if not all(map(math.isnan, values)):
                rows.append(Row(str(subject), metric, unit_of(metric), values, changes))
    return Differences(results, labels, rows, list(_cautions(results, labels)))


def _savings(link: str, results: list[Result], labels: list[str]) -> list[Row]:
    """What a capacity law gained and cost, over all the time that every result covers."""
    ways = [next((x for x in r.outline.links if x.name == link), None) for r in results]
    if not any(way and way.capacity and not way.traced for way in ways):
        return []
    fixed = [place for place, way in enumerate(ways) if way and way.rate_bps and not way.capacity]
    base = fixed[0] if fixed else next(place for place, way in enumerate(ways) if way)
    end = min(result.measured.end for result in results)
    found = [result.measured.over(Subject(link=link), (0.0, end)) for result in results]
    subject, none = f"link {link}, 0 to {end:g} s, against {labels[base]}", [math.nan] * len(ways)

    def less(metric: str) -> list[float]:
        values = _pick(found, metric)
        return [1 - ratio(value, values[base]) for value in values]

    return [
        Row(subject, "capacity_saved", "%", less("capacity"), none),
        Row(subject, "throughput_lost", "%", less("rate"), none),
        Row(subject, "rate_changes", "", _pick(found, "rate_changes"), none),
    ]


def _pick(found: list[Metrics], metric: str) -> list[float]:
    return [float(metrics.get(metric, math.nan)) for metrics in found]


def _cautions(results: list[Result], labels: list[str]) -> Iterator[str]:
    for result, label in zip(results, labels, strict=True):
        if result.status != "complete":
            end = result.measured.end
            yield f"{label} is not complete ({result.status}); its samples end at {end:g} s."
        elif not result.valid:
            yield f"{label} is invalid, so its numbers must not be trusted."
        if result.outline.phases != results[0].outline.phases:
            yield f"{label} has other phases than {labels[0]}, so its figures cover other spans."


def _labels(paths: list[Path]) -> list[str]:
    """As little of each path as tells it from the others."""
    parts = [Path(os.path.abspath(path)).parts for path in paths]
    for depth in range(1, max(map(len, parts))):
        labels = ["/".join(each[-depth:]) for each in parts]
        if len(set(labels)) == len(labels):
            return labels
    return [f"{each[-1]} ({number})" for number, each in enumerate(parts, 1)]
