"""Event tables to changes of single directions."""

from typing import Any

from topologies import model, units
from topologies.errors import ScenarioError, at, shown
from topologies.plan import Direction, Event
from topologies.planning.context import Context, look_up
from topologies.planning.links import delay_of


def plan_events(context: Context, directions: list[Direction]) -> tuple[Event, ...]:
    indices = {way.name: index for index, way in enumerate(directions)}
    events = []
    for number, event in enumerate(context.scenario.events):
        with at("events", number):
            if (time := units.time(event.at)) >= context.duration:
                context.too_late("events", number, "at")
                continue
            index = look_up(event.link, indices, "link", "link")
            changes = _changes(context, event)
            for i, some in ((index, changes), (index ^ 1, _mirrored(context, index, changes))):
                if some:
                    _check(directions[i], some)
                    events.append(Event(time, i, some))
    return tuple(sorted(events, key=lambda event: event.at))


def _changes(context: Context, event: model.Event) -> dict[str, Any]:
    changes = {
        "rate": None if event.rate is None else context.link_rate(event.rate),
        "delay": None if event.delay is None else delay_of(event.delay),
        "loss": event.loss,
        "up": event.up,
    }
    if all(value is None for value in changes.values()):
        raise ValueError("changes nothing; add rate, delay, loss or up")
    return {key: value for key, value in changes.items() if value is not None}


def _mirrored(context: Context, index: int, changes: dict[str, Any]) -> dict[str, Any]:
    """What also holds the other way: `up`, and a rate or delay that `reverse` does not set."""
    shared = {"up"}
    if index % 2 == 0:
        links = context.scenario.links
        reverse = links[index // 2].reverse if index // 2 < len(links) else None
        shared |= {key for key in ("rate", "delay") if getattr(reverse, key, None) is None}
    return {key: value for key, value in changes.items() if key in shared}


def _check(way: Direction, changes: dict[str, Any]) -> None:
    name = shown(way.name)
    if "rate" in changes and way.trace:
        raise ScenarioError(f"{name} follows a trace; change the trace instead", ("rate",))
    if "rate" in changes and way.rate is None:
        raise ScenarioError(f"{name} is unshaped; give the link a rate to start from", ("rate",))
    if changes.get("delay", way.delay) < way.jitter:
        least = units.format_time(way.jitter)
        raise ScenarioError(f"must be at least the jitter of {name}, {least}", ("delay",))
