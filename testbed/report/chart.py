"""Draws one quantity over time: measurements, the fluid trajectory and the equilibrium."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from testbed.report.curves import MOST_POINTS, Curve
from testbed.report.style import COLOURS, GREY, Colour, canvas, darker, label, legend
from testbed.results.outline import Outline
from testbed.results.units import scale

MOST_SPREADS = 6
MOST_PHASE_MARKS = 30
MOST_LINES = 200
FLUID: dict[str, Any] = {"linestyle": (0, (4, 2)), "linewidth": 0.9}
LEVEL: dict[str, Any] = {"linestyle": (0, (1, 1.5)), "linewidth": 1.4}


@dataclass
class Line:
    name: str
    measured: Curve
    fluid: Curve = field(default_factory=Curve)
    levels: list[tuple[float, float, float]] = field(default_factory=list)  # start, stop, value
    beside: Curve = field(default_factory=Curve)  # a second measurement, drawn as an area


@dataclass
class Drawing:
    """A figure, with the words that go round it on a page."""

    name: str
    title: str
    figure: Figure
    caption: str = ""


def time_chart(
    lines: list[Line], outline: Outline, quantity: str, unit: str, beside: str = ""
) -> Figure | None:
    """Each line has the colour of its place in `lines`. None if there is nothing to draw."""
    shown = [(place, line) for place, line in enumerate(lines) if line.measured]
    if not shown:
        return None
    figure, axes = canvas()
    spreads = len(shown) <= MOST_SPREADS
    top = max(_top(line, spreads) for _, line in shown)
    factor, unit = scale(top, unit)
    entries: list[tuple[Artist, str]] = []
    for place, line in shown[:MOST_LINES]:
        if place < len(COLOURS):
            _draw(axes, line, COLOURS[place], factor, outline.sample_s, spreads)
            entries.append((Line2D([], [], color=COLOURS[place], lw=2), label(line.name)))
        else:
            time, values = line.measured.points(outline.sample_s)
            axes.plot(time, values / factor, color=GREY, lw=0.5, zorder=1, rasterized=True)
    named = [line for _, line in shown[: len(entries)]]
    others = min(len(shown), MOST_LINES) - len(named)
    more = (
        f"{others} more"
        if len(shown) <= MOST_LINES
        else f"{others} of {len(shown) - len(named)} more"
    )
    hidden = any(value > 1.07 * top for line in named for _, _, value in line.levels)
    level = "equilibrium (off the scale in places)" if hidden else "equilibrium"
    keys = [
        (others, Line2D([], [], color=GREY), more),
        (any(line.beside for line in named), Patch(color=GREY, alpha=0.6), beside),
        (spreads and any(x.measured.spread for x in named), Patch(color="0.88"), "range of flows"),
        (any(line.fluid for line in named), Line2D([], [], color="0.1", **FLUID), "fluid model"),
        (any(line.levels for line in named), Line2D([], [], color="0.1", **LEVEL), level),
    ]
    legend(figure, entries + [(handle, text) for wanted, handle, text in keys if wanted])

    # The axis starts at zero, so that a steady value looks steady.
    low = min(0.0, *(float(np.nanmin(line.measured.values)) for _, line in shown)) / factor
    high = max(top / factor, 0.0) if top > 0 or low < 0 else 1.0
    axes.set_ylim(low - 0.02 * (high - low), high + 0.07 * (high - low))
    end = max(outline.duration_s, *(line.measured.time[-1] for _, line in shown))
    axes.set(xlim=(0, end), xlabel="Time (s)", ylabel=f"{quantity} ({unit})")
    axes.grid(False, axis="x")
    if len(outline.phases) <= MOST_PHASE_MARKS:
        for start, _ in outline.phases[1:]:
            axes.axvline(start, color="0.8", lw=0.7, zorder=0)
    return figure


def _top(line: Line, spreads: bool) -> float:
    measured = max(line.measured.top, line.beside.top)
    others = [line.fluid.top, *(value for _, _, value in line.levels)]
    if spreads and line.measured.spread:
        others.append(float(np.nanmax(line.measured.spread[1])))
    # The measurement sets the scale; a wild model must not flatten it.
    return max(measured, min(max(others), 2 * measured if measured > 0 else np.inf))


def _draw(
    axes: Axes, line: Line, colour: Colour, factor: float, sample: float, spreads: bool
) -> None:
    time, values = line.measured.points(sample)
    axes.plot(time, values / factor, color=colour, lw=1.2 if spreads else 0.9)
    known = np.pad(np.isfinite(values), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]  # a line would not show these
    if alone.any():
        axes.plot(time[alone], values[alone] / factor, ".", color=colour, ms=3)
    if line.beside:
        time, values = line.beside.points(sample)
        axes.fill_between(time, values / factor, color=colour, alpha=0.22, lw=0)
    if spreads and line.measured.spread:
        firsts = np.arange(0, len(line.measured.time), len(line.measured.time) // MOST_POINTS + 1)
        low, high = line.measured.spread
        edges = np.fmin.reduceat(low, firsts) / factor, np.fmax.reduceat(high, firsts) / factor
        axes.fill_between(line.measured.time[firsts], *edges, color=colour, alpha=0.16, lw=0)
    if line.fluid:
        time, values = line.fluid.points(sample)
        axes.plot(time, values / factor, color=darker(colour), zorder=3, **FLUID)
    if line.levels:
        starts, stops, levels = np.array(line.levels).T
        axes.hlines(levels / factor, starts, stops, color=darker(colour), zorder=4, **LEVEL)
