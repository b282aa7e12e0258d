"""The page that lays results over each other."""

from collections.abc import Iterator
from pathlib import Path

from testbed.report import figures
from testbed.report.chart import Drawing, Line, time_chart
from testbed.report.curves import Curve
from testbed.report.page import pictures, render, verdict
from testbed.report.style import styled
from testbed.report.table import Differences
from testbed.results.files import write_whole

MOST_LINKS = 3
MOST_GROUPS = 6
OF_ALL = {
    "total_rate": ("total-rate", "Rate of all flows together", "Rate", "bit/s"),
    "rtt": ("rtt", "Mean round-trip time", "RTT", "s"),
    "window": ("window", "Mean window", "Window", "packets"),
}


def write_comparison(table: Differences, path: Path) -> Path:
    results = table.results
    links = _commonest([result.outline.shared_links(result.busy_links) for result in results])
    groups = _commonest([[group.name for group in result.outline.groups] for result in results])
    write_whole(path.with_suffix(".csv"), table.to_csv())
    with styled():
        drawings = _overlays(table, links[:MOST_LINKS], groups[:MOST_GROUPS])
        plots = pictures(drawings, path.parent)
    return render(
        "compare.html",
        path,
        table=table,
        runs=[(label, r, verdict(r)) for label, r in zip(table.labels, results, strict=True)],
        plots=plots,
        links_left=len(links[MOST_LINKS:]),
        groups_left=len(groups[MOST_GROUPS:]),
    )


def _commonest(lists: list[list[str]]) -> list[str]:
    names = dict.fromkeys(name for each in lists for name in each)
    return sorted(names, key=lambda name: -sum(name in each for each in lists))


def _overlays(table: Differences, links: list[str], groups: list[str]) -> Iterator[Drawing]:
    results = table.results
    labels = [
        label if result.valid else f"{label} (invalid)"
        for label, result in zip(table.labels, results, strict=True)
    ]
    sources = [figures.curves_of(result) for result in results]
    outline = max((result.outline for result in results), key=lambda each: each.duration_s)

    def overlay(words: tuple[str, ...], curves: list[Curve], of: str = "") -> Iterator[Drawing]:
        name, title, quantity, unit = words
        lines = [Line(label, curve) for label, curve in zip(labels, curves, strict=True)]
        if any(curve.top > 0 for curve in curves) or name == "queue":
            figure = time_chart(lines, outline, quantity, unit or figures.price_unit(*results))
            if figure:
                yield Drawing(
                    f"{name}-{of}" if of else name, f"{title}: {of}" if of else title, figure
                )

    for metric, words in OF_ALL.items():
        yield from overlay(words, [source.of_all(metric) for source in sources])
    for link in links:
        for metric, words in figures.OF_LINKS.items():
            yield from overlay(words, [source.of_link(link, metric) for source in sources], link)
    for group in groups:
        words = ("rate", "Rate of one flow", "Rate of one flow", "bit/s")
        yield from overlay(words, [source.of_group(group, "rate") for source in sources], group)
    yield from figures.completion_times(
        [(label, result.completions) for label, result in zip(labels, results, strict=True)]
    )
