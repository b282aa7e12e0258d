"""Which figures a result gets."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from testbed.report.chart import Drawing, Line, time_chart
from testbed.report.curves import Curve, Curves, across
from testbed.report.style import COLOURS, canvas, label, legend
from testbed.results import Result
from testbed.results.files import OVERLAY
from testbed.results.load import load_table
from testbed.results.predicted import NoPrediction
from testbed.results.samples import Samples, flow_samples, link_samples
from testbed.results.subject import Subject

MOST_SERIES = 12
MOST_AREAS = 3  # links whose throughput is shaded under their capacity
# metric: the figure's name, its title, the axis' quantity and unit
OF_GROUPS = {
    "rate": ("rate", "Rate of one flow, by group", "Rate of one flow", "bit/s"),
    "total_rate": ("total-rate", "Rate of each whole group", "Rate", "bit/s"),
    "window": ("window", "Window", "Window", "packets"),
    "rtt": ("rtt", "Round-trip time", "RTT", "s"),
    "price": ("route-price", "Price that senders see", "Price", ""),
}
OF_LINKS = {
    "queue": ("queue", "Queue", "Queue", "packets"),
    "price": ("price", "Price", "Price", ""),
    "mark_prob": ("marking", "Marking", "Marking", "probability"),
    "utilization": ("utilization", "Utilization", "Utilization", "share of capacity"),
    "capacity": ("capacity", "Capacity", "Rate", "bit/s"),
    "drops": ("drops", "Drops", "Drops", "packets/s"),
}


def curves_of(result: Result) -> Curves:
    measured = result.measured
    return Curves(result.outline, measured.flows, measured.links, not result.simulated)


def price_unit(*results: Result) -> str:
    units = {link.price_unit for result in results for link in result.outline.links} - {""}
    units = units or {g.price_unit for result in results for g in result.outline.groups} - {""}
    return units.pop() if len(units) == 1 else "the law's own unit"


def over_time(result: Result) -> Iterator[Drawing]:
    outline, measured, fluid = result.outline, curves_of(result), _overlay(result)
    links = list(outline.shared_links(result.busy_links))
    if len(links) > len(COLOURS) // 2:  # the strong colours go to the bottlenecks
        links.sort(key=lambda link: -np.nan_to_num(result.metric("utilization", link=link)))
    link_prices = any(measured.of_link(link, "price") for link in links)
    for metric, (name, title, quantity, unit) in OF_GROUPS.items():
        if metric == "total_rate" and all(group.count == 1 for group in outline.groups):
            continue
        if metric == "price" and link_prices:
            continue
        lines = [
            Line(
                group.name,
                measured.of_group(group.name, metric),
                fluid.of_group(group.name, metric),
                _levels(result, Subject(groups=(group.name,)), metric),
            )
            for group in outline.groups
        ]
        if figure := time_chart(lines, outline, quantity, unit or price_unit(result)):
            yield Drawing(name, title, figure)
    # Access links have many lanes, whose sum would dwarf the shared links' figures.
    access = [link for link in result.busy_links if link not in links]
    charts = [(links, metric, *words) for metric, words in OF_LINKS.items()]
    charts += [
        (
            access,
            "queue",
            "access-queue",
            "Queues of access lanes, added up",
            *OF_LINKS["queue"][2:],
        )
    ]
    few = len(links) <= MOST_AREAS
    for names, metric, name, title, quantity, unit in charts:
        lines = [
            Line(
                link,
                measured.of_link(link, metric),
                fluid.of_link(link, metric),
                _levels(result, Subject(link=link), metric),
                measured.of_link(link, "rate") if metric == "capacity" and few else Curve(),
            )
            for link in names
        ]
        if metric in ("drops", "mark_prob") and not any(x.measured.top > 0 for x in lines):
            continue
        if figure := time_chart(lines, outline, quantity, unit or price_unit(result), "throughput"):
            yield Drawing(name, title, figure)
    yield from _own_series(result)


def completion_times(sets: list[tuple[str, pd.DataFrame]]) -> Iterator[Drawing]:
    """Finite flows' completion times, for each named set of them."""
    shown = [(c, label(n), done) for c, (n, done) in zip(COLOURS, sets, strict=False) if len(done)]
    if not shown:
        return
    figure, axes = canvas()
    entries = []
    for colour, name, done in shown:
        times = np.sort(done["completion_s"].to_numpy())
        shares = np.arange(len(times) + 1) / len(times)
        (line,) = axes.step(np.r_[times[0], times], shares, where="post", color=colour)
        entries.append((line, name))
    axes.set(xlabel="Completion time (s)", ylabel="Completed by then (share of flows)")
    axes.set_ylim(0, 1.03)
    _log_if_wide(figure, "x")
    legend(figure, entries)
    yield Drawing("completion", "Completion times", figure, "Only flows that completed count.")
    if all(done["size_bytes"].nunique() == 1 for _, _, done in shown):
        return
    figure, axes = canvas()
    entries = []
    for colour, name, done in shown:
        points = done["size_bytes"] / 1000, done["completion_s"]
        (line,) = axes.plot(*points, ".", ms=3, color=colour, rasterized=len(done) > 2000)
        entries.append((line, name))
    axes.set(xlabel="Size (kB)", ylabel="Completion time (s)")
    _log_if_wide(figure, "x")
    _log_if_wide(figure, "y")
    legend(figure, entries)
    yield Drawing("completion-by-size", "Completion time by size", figure)


def _log_if_wide(figure: Figure, which: str) -> None:
    axes = figure.axes[0]
    low, high = getattr(axes.dataLim, f"interval{which}")
    if low > 0 and high > 30 * low:
        axes.set(**{f"{which}scale": "log"})
        axis = axes.xaxis if which == "x" else axes.yaxis
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))  # not mathtext
        axis.set_minor_formatter(NullFormatter())
    else:
        axes.set(**{f"{which}lim": (0, 1.08 * high or 1)})


def _overlay(result: Result) -> Curves:
    folder, sample = result.path / OVERLAY, result.outline.sample_s
    flows, links, changes = (load_table(folder, t) for t in ("flows", "links", "rate_changes"))
    samples = flow_samples(flows, sample), link_samples(links, changes, sample)
    return Curves(result.outline, *samples, packets=False, one_row=True)


def _levels(result: Result, subject: Subject, metric: str) -> list[tuple[float, float, float]]:
    levels = []
    for start, stop in result.outline.phases:
        with suppress(NoPrediction):
            value = result.predicted.at(subject, start).get(metric, math.nan)
            levels += [(start, stop, value)] if math.isfinite(value) else []
    return levels


def _own_series(result: Result) -> Iterator[Drawing]:
    for name, rows in list(result.series.groupby("name", sort=False))[:MOST_SERIES]:
        samples = Samples(rows.drop(columns="name"), "owner")
        lines = [
            Line(owner, across(samples.of(owner), "value")) for owner in rows["owner"].unique()
        ]
        if figure := time_chart(lines, result.outline, label(str(name), 22), "the law's own unit"):
            yield Drawing(f"series-{name}", f"A law's own series: {name}", figure)
