"""How every figure looks, and how it is saved. Users' names are never read as mathtext."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.textpath import text_to_path

from testbed.results.files import file_name, write_whole

Colour = tuple[float, float, float]
GREY: Colour = (0.72, 0.72, 0.72)
_TWENTY = [to_rgb(matplotlib.colormaps["tab20"](index)) for index in range(20)]
COLOURS = _TWENTY[0::2] + _TWENTY[1::2]
# Tried, where installed, for scripts that matplotlib's own font lacks.
FALLBACK_FONTS = (
    *("Noto Sans CJK JP", "Noto Sans", "Noto Sans Devanagari", "Noto Sans Thai"),
    *("WenQuanYi Zen Hei", "Droid Sans Fallback", "Arial Unicode MS"),
)


@contextmanager
def styled() -> Iterator[None]:
    """Make and save figures inside this; it shuts out the user's own matplotlibrc."""
    with matplotlib.rc_context(_settings()), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def canvas(width: float = 6.4, height: float = 2.9) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.add_subplot()


def label(text: str, most: int = 28) -> str:
    """A name on one line, shortened in the middle, where names differ least."""
    text = "".join(char if char.isprintable() else " " for char in text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-(most - 1 - most // 2) :]}"


def darker(colour: Colour) -> Colour:
    return colour[0] * 0.45, colour[1] * 0.45, colour[2] * 0.45


def legend(figure: Figure, entries: Sequence[tuple[Artist, str]]) -> None:
    """Under the plot, where it hides no data. The figure grows to hold it."""
    if not entries:
        return
    handles, texts = zip(*entries, strict=True)
    width, height = figure.get_size_inches()
    font = font_manager.FontProperties(size=matplotlib.rcParams["legend.fontsize"])
    widest = max(text_to_path.get_text_width_height_descent(t, font, False)[0] for t in texts)
    fitting = max(1, int(width / (0.5 + widest / 72)))
    rows = -(-len(texts) // fitting)
    figure.set_size_inches(width, height + 0.17 * rows)
    figure.legend(handles, texts, loc="outside lower center", ncols=-(-len(texts) // rows))


def save(figure: Figure, folder: Path, name: str) -> bytes:
    """Write NAME.png, NAME.pdf and NAME.svg, and return the SVG for a page."""
    for kind, metadata in (("png", {}), ("pdf", {"CreationDate": None}), ("svg", {"Date": None})):
        content = io.BytesIO()
        figure.savefig(content, format=kind, metadata=metadata)
        figure.set_layout_engine(None)  # laying out once is enough, and takes half the time
        write_whole(folder / f"{file_name(name)}.{kind}", content.getvalue())
    return content.getvalue()


@cache
def _settings() -> Any:
    installed = {font.name for font in font_manager.fontManager.ttflist}
    defaults = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"}
    return defaults | {
        "text.parse_math": False,
        "font.family": [
            "DejaVu Sans",
            *(f for f in FALLBACK_FONTS if f in installed),
            "sans-serif",
        ],
        "font.size": 9,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.grid": True,
        "axes.axisbelow": True,
        "axes.formatter.useoffset": False,
        "axes.formatter.limits": (-5, 7),
        "grid.color": "#e8e8e8",
        "grid.linewidth": 0.6,
        "lines.linewidth": 1.2,
        "legend.frameon": False,
        "legend.fontsize": 8,
        "legend.columnspacing": 1.2,
        "legend.labelspacing": 0.3,
        "savefig.dpi": 200,
        "pdf.fonttype": 42,  # publishers refuse Type 3
        "svg.fonttype": "none",  # the browser has fonts for more scripts than we do
        "svg.hashsalt": "fluidbed",
    }
