"""All printing. Text is never markup or control codes, and a reader that left stops nothing."""

import errno
import io
import os
import re
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TextIO

if TYPE_CHECKING:
    from rich.console import Console, RenderableType
    from rich.table import Table

Cell = str | tuple[str, str]  # text, or text and its style

# Control characters but tab and newline, and the marks that reorder a line.
_UNSAFE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_PIPED_WIDTH = 10_000  # a pipe gets whole lines


class _Forgiving(io.FileIO):
    """A run's result is its folder, so it goes on when the pipe or the terminal has gone."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EIO):
                raise
            return len(data)


def prepare() -> None:
    sys.stdout, sys.stderr = _reopened(sys.stdout), _reopened(sys.stderr)


def _reopened(stream: TextIO | None) -> TextIO:
    if stream is None:
        return open(os.devnull, "w")
    raw = io.BufferedWriter(_Forgiving(stream.fileno(), "w", closefd=False))
    encoding = stream.encoding if stream.isatty() else "utf-8"  # TOML and JSON are always UTF-8
    return io.TextIOWrapper(raw, encoding, "backslashreplace", line_buffering=True)


def finish() -> None:
    """Drop what a full disk would not take, so that Python does not complain of it at exit."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def plain(text: str) -> str:
    return _UNSAFE.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def console(errors: bool = False) -> "Console":
    from rich.console import Console

    piped = not (sys.stderr if errors else sys.stdout).isatty()
    width = _PIPED_WIDTH if piped else None
    return Console(stderr=errors, width=width, markup=False, emoji=False, highlight=False)


def say(text: str = "", style: str = "") -> None:
    if style:
        console().print(plain(text), style=style, soft_wrap=True)
    else:
        print(plain(text))


def complain(kind: str, text: str) -> None:
    with suppress(OSError):
        print(f"{kind}: {plain(text)}", file=sys.stderr)


def warn(text: str) -> None:
    complain("warning", text)


def table(headers: Sequence[str], rows: Iterable[Sequence[Cell]], left: int = 1) -> "Table":
    """A table whose first `left` columns are words, and the rest figures."""
    from rich.table import Table
    from rich.text import Text

    result = Table(box=None, header_style="bold", pad_edge=False, show_header=any(headers))
    for index, header in enumerate(headers):
        result.add_column(
            Text(plain(header)), justify="left" if index < left else "right", overflow="fold"
        )
    for row in rows:
        cells = ((cell, "") if isinstance(cell, str) else cell for cell in row)
        result.add_row(*(Text(plain(text), style) for text, style in cells))
    return result


def draw(renderable: "RenderableType") -> None:
    screen = console()
    with screen.capture() as captured:
        screen.print(renderable)
    print(re.sub(r" +$", "", captured.get(), flags=re.M), end="")


def carries_data(link: str, utilization: float) -> bool:
    """False for a reverse direction that has little but ACKs, which a terminal has no room for."""
    return utilization > 0.2 or not link.endswith(":reverse")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
