"""Renders pages: one file each, with nothing to fetch and no script."""

from base64 import b64encode
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader

from testbed.report.chart import Drawing
from testbed.report.style import save
from testbed.results import Result, units
from testbed.results.files import encode, file_name, write_whole


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    file: str  # in figures/, without its suffix
    source: str
    wide: bool


@dataclass(frozen=True)
class Verdict:
    tone: str  # good, bad or doubtful
    headline: str
    meaning: str


def pictures(drawings: Iterable[Drawing], folder: Path) -> list[Picture]:
    """Save drawings in a folder's figures/, and return them as a page needs them."""
    return [
        Picture(
            *(drawing.title, drawing.caption, file_name(drawing.name)),
            source=b64encode(save(drawing.figure, folder / "figures", drawing.name)).decode(),
            wide=drawing.figure.get_figwidth() > 7,
        )
        for drawing in drawings
    ]


def verdict(result: Result) -> Verdict:
    until = f"Its samples end at {result.measured.end:g} s of {result.outline.duration_s:g} s."
    if result.status == "failed":
        return Verdict("bad", "Failed: the run broke", until)
    if result.status == "running":
        meaning = f"It is still running, or was killed before it was judged. {until}"
        return Verdict("doubtful", "Unfinished: validity unknown", meaning)
    if not result.valid:
        meaning = "These numbers may describe the machine and not the network. Do not publish them."
        return Verdict(
            "bad", "Invalid", meaning if result.status == "complete" else f"{meaning} {until}"
        )
    if result.status != "complete":
        return Verdict("doubtful", "Interrupted, and valid until then", until)
    if result.simulated:
        return Verdict("good", "Simulation", "This is the fluid model; no packets were sent.")
    return Verdict("good", "Valid", "Real packets, and the machine kept up with them.")


def render(template: str, path: Path, **context: Any) -> Path:
    environment = Environment(
        loader=PackageLoader("testbed.report", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(show=units.show, percent=units.percent, unit=units.unit_of)
    write_whole(path, encode(environment.get_template(template).render(**context)))
    return path
