"""Draws the stored eigenloci and Han's set S(omega), for the least stable phases."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullFormatter

from testbed.report.chart import Drawing
from testbed.report.style import COLOURS, canvas, legend
from testbed.results import Result

MOST_PHASES = 2
CRITICAL = "#c21f1f"


def stability_plots(result: Result) -> Iterator[Drawing]:
    phases = result.theory.get("prediction", {}).get("phases", [])
    drawn = [pair for pair in zip(phases, result.theory.get("curves", []), strict=False) if pair[1]]
    for phase, curves in sorted(drawn, key=lambda pair: _margin(pair[0]))[:MOST_PHASES]:
        start = f"{phase['start_s']:g}"
        span = f"{start} to {phase['stop_s']:g} s"
        if "eigenloci" in curves:
            yield Drawing(
                *(f"eigenloci-{start}s", f"Eigenloci, {span}"),
                _eigenloci(curves["eigenloci"], _margin(phase)),
                "The loop's eigenvalues at positive frequencies. Stability turns on how they and "
                "their mirror images pass −1.",
            )
        if "s_omega" in curves:
            yield Drawing(
                *(f"s-omega-{start}s", f"The set S(ω) of Han et al., {span}"),
                _sets(curves["s_omega"]),
                "Stability is guaranteed if no set touches the ray. Touching it proves nothing.",
            )


def _margin(phase: dict[str, Any]) -> float:
    margins = (phase["stability"].get(key) for key in ("gain_margin", "gain_margin_with_lag"))
    return min((margin for margin in margins if margin is not None), default=math.inf)


def _eigenloci(loci: dict[str, Any], margin: float) -> Figure:
    figure, axes = _plane(float(np.clip(1.25 / max(margin, 1e-9), 1.6, 20)))
    entries: list[tuple[Artist, str]] = []
    for key, colour, dashes, text in (
        ("values", COLOURS[0], "solid", "ideal loop"),
        ("values_with_lag", COLOURS[1], "dashed", "with lag"),
    ):
        if key in loci:
            lines = list(_points(loci[key]).swapaxes(0, 1))
            axes.add_collection(LineCollection(lines, colors=[colour], ls=dashes, lw=1.1), False)
            entries.append((Line2D([], [], color=colour, ls=dashes), text))
    (critical,) = axes.plot([-1], [0], "+", color=CRITICAL, ms=10, mew=1.6)
    legend(figure, [*entries, (critical, "−1")])
    return figure


def _sets(sets: dict[str, Any]) -> Figure:
    figure, axes = _plane(2.0)
    omega = np.array(sets["omega"], float)
    shapes = PolyCollection(list(_points(sets["outline"])), array=omega, norm=LogNorm(), alpha=0.3)
    shapes.set(edgecolor="face", linewidth=0.8)
    axes.add_collection(shapes, False)
    bar = figure.colorbar(shapes, label="ω (rad/s)", format=FuncFormatter(lambda w, _: f"{w:g}"))
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    (ray,) = axes.plot([-1, -100], [0, 0], color=CRITICAL, lw=2, marker="o", ms=4, scalex=False)
    legend(figure, [(ray, "the ray from −1")])
    return figure


def _plane(reach: float) -> tuple[Figure, Axes]:
    figure, axes = canvas(6.4, 3.6)
    axes.set(xlim=(-reach, 0.65 * reach), ylim=(-0.5 * reach, 0.5 * reach), aspect="equal")
    axes.set(xlabel="Real part (dimensionless)", ylabel="Imaginary part (dimensionless)")
    axes.axhline(0, color="0.6", lw=0.7, zorder=1)
    axes.axvline(0, color="0.6", lw=0.7, zorder=1)
    return figure, axes


def _points(values: dict[str, Any]) -> Any:
    return np.stack([np.array(values[part], float) for part in ("real", "imag")], axis=-1)
