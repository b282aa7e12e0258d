"""The usual topologies in a line of Python."""

from collections.abc import Sequence
from typing import Any

from topologies import limits, units
from topologies.errors import at
from topologies.scenario import Scenario


def dumbbell(
    *,
    rate: str = "20Mbit",
    rtts: Sequence[str] | str = ("40ms",),
    count: Sequence[int] | int = 1,
    starts: Sequence[str] | str = "0s",
    source: Any = "primal-dual",
    aqm: Any = None,
    capacity: Any = None,
    buffer: str | None = None,
    duration: str = "30s",
    **settings: Any,
) -> Scenario:
    """A group for each RTT, all through one bottleneck: s1, s2, ... - left =core= right - sink.

    The groups are g1, g2, ...; `count`, `starts` and `source` are one value for all, or a list
    with one for each. `settings` are the scenario's other keys, such as `packet_size`.
    """
    rtts = [rtts] if isinstance(rtts, str) else rtts
    core = {"rate": rate, "aqm": aqm, "capacity": capacity, "buffer": buffer}
    links: list[Any] = [
        {"name": "core", "from": "left", "to": "right", **core},
        {"from": "right", "to": "sink"},
    ]
    flows = _spread(len(rtts), count=count, start=starts, source=source)
    for number, (rtt, flow) in enumerate(zip(rtts, flows, strict=True), 1):
        with at("rtts"):
            delay = units.format_time(units.time(rtt) / 2, 12)
        links.append({"from": f"s{number}", "to": "left", "delay": delay})
        flow |= {"name": f"g{number}", "from": f"s{number}", "to": "sink"}
    return _checked(duration=duration, links=links, flows=flows, **settings)


def parking_lot(
    *,
    hops: int = 2,
    rate: Sequence[str] | str = "20Mbit",
    delay: Sequence[str] | str = "10ms",
    count: Sequence[int] | int = 1,
    source: Any = "primal-dual",
    aqm: Any = None,
    capacity: Any = None,
    buffer: Sequence[str] | str | None = None,
    duration: str = "30s",
    **settings: Any,
) -> Scenario:
    """Bottlenecks hop1, hop2, ... in a row; group `long` crosses all, and `crossN` only hop N.

    A link's value may be a list with one for each hop, and `count` and `source` a list with one
    for each group, `long` first. `settings` are the scenario's other keys.
    """
    with at("hops"):
        if not isinstance(hops, int) or not 1 <= hops <= limits.HOPS - 2:
            raise ValueError(f"must be a whole number from 1 to {limits.HOPS - 2}")
    links = _spread(hops, rate=rate, delay=delay, aqm=aqm, capacity=capacity, buffer=buffer)
    for number, link in enumerate(links, 1):
        link |= {"name": f"hop{number}", "from": f"r{number - 1}", "to": f"r{number}"}
    flows = _spread(hops + 1, count=count, source=source)
    spans = [("long", 0, hops), *((f"cross{n}", n - 1, n) for n in range(1, hops + 1))]
    for flow, (name, first, last) in zip(flows, spans, strict=True):
        flow |= {"name": name, "from": f"{name}-from", "to": f"{name}-to"}
        links += [{"from": flow["from"], "to": f"r{first}"}, {"from": f"r{last}", "to": flow["to"]}]
    return _checked(duration=duration, links=links, flows=flows, **settings)


def _spread(count: int, /, **values: Any) -> list[dict[str, Any]]:
    """`count` tables, from values that are each one for all or a list of one for each."""
    tables: list[dict[str, Any]] = [{} for _ in range(count)]
    for key, value in values.items():
        each = value if isinstance(value, list | tuple) else [value] * count
        with at(key):
            if len(each) != count:
                raise ValueError(f"has {len(each)} entries; give one value, or a list of {count}")
        for table, item in zip(tables, each, strict=True):
            table[key] = item
    return tables


def _checked(**data: Any) -> Scenario:
    scenario = Scenario(**data)
    scenario.plan()
    return scenario
