"""A design: the laws that it proposes, what the theory says of them, and the TOML to paste."""

import json
import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

from agents.laws.base import Law
from testbed.errors import BadInput
from testbed.theory.equilibrium import Operating
from testbed.theory.phases import solve_phases
from testbed.theory.prediction import Prediction
from testbed.theory.stability import Judged, judge
from testbed.theory.theorems import guaranteed
from topologies.plan import Direction, Plan

ROOM = 0.9  # how much of a bound a design takes
WANTED_MARGIN = 2.0
_SUFFIXES = {"time": "s", "queue": "p", "rate": "pps"}
# Shown even at their defaults, since the design has chosen them.
_CHOSEN = {"gain", "zero", "target", "min", "max", "max_p", "average", "alpha", "beta", "M"}
_CHOSEN |= {"gamma", "delta1", "delta2"}


@dataclass(frozen=True)
class Design:
    """Laws by the name of their link or group, and the worst figures of any phase."""

    rule: str
    gain_margin: float
    gain_margin_with_lag: float
    guaranteed: bool
    links: Mapping[str, Law] = field(default_factory=dict)  # their AQMs
    flows: Mapping[str, Law] = field(default_factory=dict)
    phi: float | None = None
    capacities: Mapping[str, Law] = field(default_factory=dict)
    settling_time: float = math.inf  # seconds in which a small error shrinks to 2%
    notes: tuple[str, ...] = ()

    def toml(self) -> str:
        """Each line replaces the one in the table of the same name."""
        margins = (
            f"Gain margin {_figure(self.gain_margin)}, and {_figure(self.gain_margin_with_lag)} "
            f"with lag, in the worst phase; {'a' if self.guaranteed else 'no'} theorem guarantees "
            "stability."
        )
        speed = "No settling time: a small error does not die out."
        if self.settling_time < math.inf:
            seconds = rounded(self.settling_time)
            speed = f"Settling time {seconds:g} s, for a small error to fall to 2%."
        lines = [
            f"# {line}"
            for text in (self.rule, margins, speed, *self.notes)
            for line in textwrap.wrap(text, 98)
        ]
        if self.phi is not None:
            lines.append(f"phi = {self.phi!r}")
        tables: dict[tuple[str, str], list[str]] = {}
        reverse: dict[str, list[str]] = {}
        for key, laws in (("aqm", self.links), ("capacity", self.capacities)):
            for name, law in laws.items():
                link = name.removesuffix(":reverse")
                body = tables.setdefault(("links", link), [])
                body = body if link == name else reverse.setdefault(link, [])
                body.append(f"{key} = {_inline(law)}")
        for link, keys in reverse.items():
            tables["links", link].append(f"reverse = {{ {', '.join(keys)} }}")
        for name, law in self.flows.items():
            tables["flows", name] = [f"source = {_inline(law)}"]
        for (kind, name), body in tables.items():
            lines += ["", f"[[{kind}]]", f"name = {json.dumps(name, ensure_ascii=False)}", *body]
        return "\n".join(lines) + "\n"


def _figure(margin: float) -> str:
    return f"{margin:.3g}" if margin < math.inf else "without bound"


def _inline(law: Law) -> str:
    words = [f'law = "{law.name}"']
    for each in fields(law):
        value, unit = getattr(law, each.name), each.metadata.get("unit")
        if value != each.default or each.name in _CHOSEN:
            words.append(f"{each.name} = {_value(value, unit)}")
    return "{ " + ", ".join(words) + " }"


def _value(value: Any, unit: str | None) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(_value(each, unit) for each in value)}]"
    return f'"{value:.10g}{_SUFFIXES[unit]}"' if unit else json.dumps(value)


def rounded(value: float) -> float:
    """Down to three digits, so that what is printed is what was judged."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return float(f"{math.floor(value / unit + 1e-9) * unit:.3g}")


@dataclass(frozen=True)
class Candidate:
    """Changes to a plan."""

    base: Plan
    rule: str = ""
    links: Mapping[str, Any] = field(default_factory=dict)
    flows: Mapping[str, Any] = field(default_factory=dict)
    capacities: Mapping[str, Any] = field(default_factory=dict)
    phi: float | None = None
    notes: tuple[str, ...] = ()

    @cached_property
    def plan(self) -> Plan:
        directions = tuple(
            replace(
                link,
                aqm=self.links.get(link.name, link.aqm),
                capacity=self.capacities.get(link.name, link.capacity),
            )
            for link in self.base.directions
        )
        groups = tuple(replace(g, law=self.flows.get(g.name, g.law)) for g in self.base.groups)
        phi = self.phi or self.base.phi
        return replace(self.base, directions=directions, groups=groups, phi=phi)

    @cached_property
    def points(self) -> list[Operating]:
        """The equilibria in which some law is at work, of all phases."""
        phases = solve_phases(self.plan)
        for solved in phases:
            for _, why in solved.failed:
                raise BadInput(f"cannot design without a prediction: {why}")
        points = [point for solved in phases for point in solved.points]
        if working := [point for point in points if len(point.bottlenecks) or point.adapting.any()]:
            return working
        raise BadInput("no link is a bottleneck of responsive flows: there is nothing to design")

    @cached_property
    def bottlenecks(self) -> set[str]:
        return {point.network.links[at].name for point in self.points for at in point.bottlenecks}

    @cached_property
    def parts(self) -> list[Judged]:
        parts = list(map(judge, self.points))
        for part in parts:
            if part.unknown:
                raise BadInput(f"cannot judge the design: {part.unknown}")
        return parts

    @property
    def margin(self) -> float:
        """With lag."""
        return min(part.margin_with_lag for part in self.parts)

    @property
    def settling_time(self) -> float:
        return max(part.settling_time or math.inf for part in self.parts)

    @cached_property
    def phases(self) -> list[dict[str, Any]]:
        """What `predict` says, for which it runs the fluid model from the start."""
        return list(Prediction(self.plan).to_json()["phases"])

    @property
    def unsettled(self) -> list[dict[str, Any]]:
        return [phase for phase in self.phases if phase.get("not_settled")]

    def design(self, *notes: str) -> Design:
        proven = all(
            phase["stability"]["guaranteed"]
            for phase in self.phases
            if phase["stability"]["routing_gain"] is not None
        )
        unmet = dict.fromkeys(why for phase in self.phases for why in phase["stability"]["unmet"])
        return Design(
            self.rule,
            min(part.margin for part in self.parts),
            self.margin,
            proven and all(guaranteed(part.conditions) for part in self.parts),
            links=self.links,
            flows=self.flows,
            phi=self.phi,
            capacities=self.capacities,
            settling_time=self.settling_time,
            notes=(*self._from_the_start(), *unmet, *self.notes, *notes),
        )

    def _from_the_start(self) -> list[str]:
        for phase in self.unsettled:
            return [f"From {phase['start_s']:g} s to {phase['stop_s']:g} s: {phase['not_settled']}"]
        times = [time for phase in self.phases if (time := phase.get("settling_time_s"))]
        if not times:
            return []
        return [f"From the start of a phase, ramps included, it takes {max(times):.3g} s."]


def shared_links(plan: Plan) -> list[Direction]:
    """The shaped directions that carry responsive data, without access links."""
    used = {index for group in plan.groups if group.law.signal != "none" for index in group.route}
    shaped = {i for phase in plan.phases for i, link in enumerate(phase.directions) if link.rate}
    links = (plan.directions[index] for index in sorted(used & shaped))
    return [link for link in links if link.access_of is None]
