"""A graph's nodes and edges to named links with a rate and a delay. Every guess is noted."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from statistics import median_low
from typing import Any

import networkx as nx
import numpy as np

from agents.laws.base import Array
from topologies import limits, units
from topologies.errors import shown

FIBRE_KM_PER_S = 200_000
EARTH_KM = 6371.0
LEAST_DELAY = 1e-4
UNKNOWN_DELAY = 5e-3
UNKNOWN_SPEED = 1e9
MEDIAN_RATE = 10e6
LEAST_RATE = 100e3
_CARRIERS = {"t1": 1.544e6, "ds1": 1.544e6, "e1": 2.048e6, "e3": 34.368e6}
_CARRIERS |= {"t3": 44.736e6, "ds3": 44.736e6}
_MULTIPLES = {"oc": 51.84e6, "stm": 155.52e6}
_NUMBER = r"(?<![\d.,])(\d+(?:\.\d+)?)"


@dataclass
class Wire:
    source: str
    target: str
    rate: float
    delay: float


def wires(
    graph: nx.MultiGraph, scale: float | None, default_rate: float | None, notes: list[str]
) -> list[Wire]:
    limits.within(len(graph), limits.NODES, "nodes")
    limits.within(graph.number_of_edges(), limits.LINKS, "links")
    graph = nx.relabel_nodes(graph, _names(graph, notes))
    loops = list(nx.selfloop_edges(graph))
    graph.remove_edges_from(loops)
    _note(notes, "links from a node to itself are left out", (node for node, _ in loops))
    alone = list(nx.isolates(graph))
    graph.remove_nodes_from(alone)
    _note(notes, "nodes with no link are left out", alone)
    if not graph:
        raise ValueError("has no link between two nodes, so there is nothing to import")
    if (parts := nx.number_connected_components(graph)) > 1:
        notes.append(f"the network is in {parts} parts with no link between them; all are kept")
    rates = _scaled(_speeds(graph, default_rate, notes), scale, notes)
    delays = _delays(graph, rates, notes)
    return [Wire(*ends, rate, delays[ends]) for ends, rate in rates.items()]


def _note(notes: list[str], what: str, names: Iterable[str | tuple[str, str]]) -> None:
    if listed := [name if isinstance(name, str) else "-".join(name) for name in names]:
        notes.append(f"{what} ({len(listed)}): {', '.join(listed)}")


def _attribute(data: Mapping[str, Any], *names: str) -> Any:
    folded = {str(key).lower(): value for key, value in data.items() if value != ""}
    return next((folded[name] for name in names if name in folded), None)


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _names(graph: nx.MultiGraph, notes: list[str]) -> dict[Hashable, str]:
    names: dict[Hashable, str] = {}
    taken, renamed = set(), []
    for node, data in graph.nodes(data=True):
        label = _attribute(data, "label", "name")
        text = unicodedata.normalize("NFC", str(node if label is None else label))
        text = "".join(c if c.isprintable() and c != ":" else " " for c in text)
        name = base = " ".join(text.split()) or "node"
        number = 1
        while name in taken:
            number += 1
            name = f"{base} {number}"
        if number > 1:
            renamed.append(name)
        taken.add(name)
        names[node] = name
    _note(notes, "repeated labels are numbered", renamed)
    return names


def speed_in(text: str) -> float | None:
    """The bit/s that a label such as OC-192c, 2x10GE or 155 Mbps gives, if it gives just one."""
    text = text[:200].lower()
    times = re.match(r"\s*(\d{1,3})\s*[x×*]\s*", text)
    text = text[times.end() :] if times else text
    if re.search(r"\d\s*(-|–|to|/)\s*\d|[<>]", text):  # a range
        return None
    found = {
        float(number) * units.rate(f"1{prefix}bit").amount
        for number, prefix in re.findall(rf"{_NUMBER}\s*([kmgt])(?:b|ig|e\b|\b)", text)
    } or {
        *(_MULTIPLES[kind] * int(n) for kind, n in re.findall(r"\b(oc|stm)[- ]?(\d{1,4})", text)),
        *(_CARRIERS.get("".join(name), 0) for name in re.findall(r"\b(t|e|ds)-?([13])\b", text)),
    }
    if len(found) != 1 or not 0 < min(found) < 1e15:
        return None
    return found.pop() * (int(times[1]) if times else 1) or None


def _speeds(
    graph: nx.MultiGraph, default: float | None, notes: list[str]
) -> dict[tuple[str, str], float]:
    edges: list[tuple[tuple[str, str], float | None]] = []
    read = {}
    for source, target, data in graph.edges(data=True):
        speed: float | None = _number(_attribute(data, "linkspeedraw"))
        if not 0 < (speed or 0) < 1e15:
            given = f"{_attribute(data, 'linkspeed')} {_attribute(data, 'linkspeedunits')}"
            labels = (given, *(_attribute(data, key) for key in ("linklabel", "linktype")))
            label = next((str(text) for text in labels if speed_in(str(text))), "")
            if speed := speed_in(label):
                read[label] = f"{shown(label)} as {units.format_rate(speed)}"
        edges.append(((source, target), speed))
    _note(notes, "speeds are read from labels", read.values())
    known = [speed for _, speed in edges if speed]
    why = "" if default or not known else ", the median of the others,"
    default = default or (median_low(known) if known else UNKNOWN_SPEED)
    guess = f"links with no speed get {units.format_rate(default)}{why} before scaling"
    _note(notes, guess, (ends for ends, speed in edges if not speed))
    speeds: dict[tuple[str, str], float] = {}
    for ends, speed in edges:
        speeds[ends] = speeds.get(ends, 0.0) + (speed or default)
    parallel = (ends for ends, count in Counter(ends for ends, _ in edges).items() if count > 1)
    _note(notes, "parallel links become one with their speeds added", parallel)
    return speeds


def _scaled(
    speeds: dict[tuple[str, str], float], scale: float | None, notes: list[str]
) -> dict[tuple[str, str], float]:
    if scale is None:
        scale = MEDIAN_RATE / median_low(speeds.values())
        notes.append(
            f"speeds are multiplied by {scale:.4g}, which makes the median link "
            f"{units.format_rate(MEDIAN_RATE)}; --scale sets another factor"
        )
    else:
        notes.append(f"speeds are multiplied by {scale:g}")
    rates = {ends: speed * scale for ends, speed in speeds.items()}
    if (fastest := max(rates.values())) > limits.RATE:
        raise ValueError(f"its fastest link would be {units.format_rate(fastest)}; lower --scale")
    slow = (ends for ends, rate in rates.items() if rate < LEAST_RATE)
    _note(notes, f"links that would be slower are raised to {units.format_rate(LEAST_RATE)}", slow)
    return {ends: max(rate, LEAST_RATE) for ends, rate in rates.items()}


def _delays(
    graph: nx.MultiGraph, links: Iterable[tuple[str, str]], notes: list[str]
) -> dict[tuple[str, str], float]:
    places = _places(graph, notes)
    delays, unknown, short = {}, [], []
    for ends in links:
        if ends[0] not in places:
            unknown.append(ends)
            delays[ends] = UNKNOWN_DELAY
            continue
        a, b = places[ends[0]], places[ends[1]]
        angle = math.atan2(float(np.linalg.norm(np.cross(a, b))), float(a @ b))
        delay = EARTH_KM * angle / FIBRE_KM_PER_S
        if delay < LEAST_DELAY:
            short.append(ends)
        delays[ends] = max(delay, LEAST_DELAY)
    if places:
        notes.append(f"delays are great-circle distances at {FIBRE_KM_PER_S:,} km/s")
    _note(notes, f"links of unknown length get {units.format_time(UNKNOWN_DELAY)}", unknown)
    _note(notes, f"shorter links are raised to {units.format_time(LEAST_DELAY)}", short)
    return delays


def _places(graph: nx.MultiGraph, notes: list[str]) -> dict[str, Array]:
    """Directions from the Earth's centre, which average well across the date line."""
    places = {}
    for node, data in graph.nodes(data=True):
        north = math.radians(_number(_attribute(data, "latitude", "lat")))
        east = math.radians(_number(_attribute(data, "longitude", "lon")))
        if abs(north) <= math.pi / 2 and abs(east) <= 2 * math.pi:
            ring = math.cos(north)
            places[node] = np.array([ring * math.cos(east), ring * math.sin(east), math.sin(north)])
    guessed = []
    for layer in list(nx.bfs_layers(graph, list(places)))[1:]:
        found = {n: np.mean([places[m] for m in graph[n] if m in places], axis=0) for n in layer}
        places.update(found)
        guessed += layer
    _note(notes, "nodes with no usable coordinates are put amid their neighbours", guessed)
    return places
