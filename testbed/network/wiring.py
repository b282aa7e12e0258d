"""Where each link's work is done, so that it costs few hops and never happens inside an end host.

A queue inside a sender pushes back on its sockets, and a hold inside a receiver comes after the
receive timestamp. So a direction is, by preference:

- direct: one veth pair, with the hold and the shaper in the router that it leaves;
- carried: one veth pair out of a host, its delay added to the hold in the router that it enters;
- through the wire, a namespace between the two nodes that is no hop: anything else.
"""

from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from agents.laws.base import Qdisc
from agents.spec import Station
from topologies.plan import Plan

WIRE = None  # in place of a node's name


class Port(NamedTuple):
    node: str | None
    ifindex: int
    name: str


class Hook(NamedTuple):
    """Packets that a namespace forwards between these interfaces go to a station. "" is any."""

    node: str | None
    enters: str
    leaves: str
    station: Station


def _name(port: Port | None) -> str:
    return port.name if port else ""


def _specific_first(station: Station) -> list[tuple[bool, int]]:
    """The first rule that matches takes the packet."""
    return [(index is None, index or 0) for index in station]


class Wiring:
    def __init__(self, plan: Plan, *, netem: bool, for_flows: bool) -> None:
        """Without `for_flows`, any node may send to any other."""
        self._plan, self._netem = plan, netem
        self.pairs: list[tuple[Port, Port]] = []
        self.exits: dict[int, Port] = {}  # where a direction leaves its source node; netem is here
        self.outlets: dict[int, Port] = {}  # where it leaves for its target node; its htb is here
        self.inlets: dict[int, Port] = {}  # where it enters the wire, if it does
        self.hooks: list[Hook] = []
        self._counts: Counter[str | None] = Counter()
        self._changed: dict[int, set[str]] = {index: set() for index in range(len(plan.directions))}
        for event in plan.events:
            self._changed[event.direction] |= set(event.changes)

        paths = [path for group in plan.groups for path in (group.route, group.back)]
        if not for_flows:
            paths = [(index,) for index in self._changed]
        self.used = {index for path in paths for index in path}
        self._first, self._last = {path[0] for path in paths}, {path[-1] for path in paths}
        entrances: dict[int, Port] = {}
        for link in range(0, len(plan.directions), 2):
            entrances |= self._connect(link)

        steps = {step for path in paths for step in pairwise(path)}
        stations = {
            Station(
                before if self._carried(before) else None,
                after if self._held_at_source(after) else None,
            )
            for before, after in steps
        }
        for station in sorted(stations - {Station(None, None)}, key=_specific_first):
            enters = None if station.carried is None else entrances[station.carried]
            leaves = None if station.own is None else self.exits[station.own]
            port = enters or leaves
            assert port
            self.hooks.append(Hook(port.node, _name(enters), _name(leaves), station))
        for index, inlet in self.inlets.items():
            if self._held(index):
                self.hooks.append(Hook(WIRE, inlet.name, "", Station(None, index)))

    def impaired(self, index: int) -> bool:
        """Whether a direction ever delays or loses packets."""
        return bool(self._plan.directions[index].delay or "delay" in self._changed[index]) or (
            self._unsteady(index)
        )

    def _unsteady(self, index: int) -> bool:
        way = self._plan.directions[index]
        return bool(way.jitter or way.loss or not way.up or self._changed[index] & {"loss", "up"})

    def _held(self, index: int) -> bool:
        """Whether the router agent must see the direction's packets."""
        way = self._plan.directions[index]
        has_law = way.capacity or (way.aqm and not isinstance(way.aqm, Qdisc))
        served = way.rate and way.shaper == "agent"
        return bool(has_law or served or (self.impaired(index) and not self._netem))

    def _needs_wire(self, index: int) -> bool:
        way = self._plan.directions[index]
        if self._plan.directions[index & ~1].capture:
            return True
        if way.rate:  # netem and htb cannot share an interface
            return index in self._first or (self._netem and self.impaired(index))
        awkward = index in self._last or self._unsteady(index)
        return self._held(index) and index in self._first and awkward

    def _carried(self, index: int) -> bool:
        return self._held(index) and index in self._first and index not in self.inlets

    def _held_at_source(self, index: int) -> bool:
        return self._held(index) and index not in self._first and index not in self.inlets

    def _pair(self, *nodes: str | None) -> tuple[Port, Port]:
        ports: list[Port] = []
        for node in nodes:
            # No two indices are equal, or the kernel would take up to a second to bring it up.
            index = 100 + 2 * len(self.pairs) + len(ports)
            ports.append(Port(node, index, f"eth{self._counts[node]}"))
            self._counts[node] += 1
        self.pairs.append((ports[0], ports[1]))
        return self.pairs[-1]

    def _connect(self, link: int) -> dict[int, Port]:
        """Make a link's veth pairs; return where its direct directions enter their targets."""
        ends = self._plan.directions[link].source, self._plan.directions[link].target
        wired = [self._needs_wire(link + side) for side in (0, 1)]
        direct = None if all(wired) else self._pair(*ends)
        halves = [self._pair(node, WIRE) for node in ends] if any(wired) else []
        entrances = {}
        for side in (0, 1):
            index = link + side
            if direct and not wired[side]:
                self.exits[index] = self.outlets[index] = direct[side]
                entrances[index] = direct[1 - side]
            else:
                self.exits[index], self.inlets[index] = halves[side]
                self.outlets[index] = halves[1 - side][1]
        return entrances
