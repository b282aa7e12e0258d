"""The router agent: takes packets from NFQUEUE, passes them through links, and lets them go."""

import math
from typing import Any

import numpy as np

from agents import wire
from agents.agent import Agent
from agents.io import nfqueue
from agents.router.direction import Direction
from agents.router.lateness import Lateness
from agents.router.packets import HOP, KEY, TIME, Line, Packets, in_order, merged, split
from agents.router.sampler import Sampler
from agents.router.verdicts import LONGEST_KEPT, Verdicts
from agents.spec import RouterSpec, Settings

# Real seconds.
LONGEST_READ_GAP = 0.002
FORESIGHT = 1.5  # read gaps for which the links' work is done in advance
HEARTBEAT = 0.004  # a pause of the machine delays netem, and only a late agent can show it
REST = 0.9  # of a slot, in which arriving packets do not wake it
OUT = -1  # in place of a direction: back to the kernel


class Router(Agent):
    name = "router"
    priority = 12
    at_host = False

    def __init__(self, settings: Settings, spec: RouterSpec, place: int = 0) -> None:
        super().__init__(settings, place)
        nodes = {number: node for number, (node, _) in spec.hops.items()}
        self.queues = nfqueue.Queues(nodes, settings, spec.cutting)
        self.watched = self.queues.poller
        self._verdicts = Verdicts(self.queues)
        self._directions = [
            Direction(each, settings, self._verdicts.discarded) for each in spec.directions
        ]
        self._by_index = {each.spec.index: each for each in self._directions}
        by_index = sorted(self._by_index.items())
        self._samplers = [Sampler(each) for _, each in by_index if each.shaper]
        self._first, self._second = np.full((2, len(self.queues.socket_of)), OUT)
        for number, (_, hop) in spec.hops.items():
            self._first[number] = hop.own if hop.carried is None else hop.carried
            self._second[number] = OUT if hop.own is None else hop.own
        self._carried = {hop.carried for _, hop in spec.hops.values()}
        self._lateness = Lateness(self._directions, spec, settings.dilation)
        self._slots, self._waits = spec.slots, spec.waits_for_upstream
        self._slot, self._most_busy = spec.slots[0], spec.busy
        self._busy = 0.0  # the time that a step takes, smoothed
        self._longest_sleep = math.inf
        if any(each.netem and each.used for each in spec.directions):
            self._longest_sleep = HEARTBEAT / settings.dilation
        # Packets need only be read before they are due.
        self._read_gap = min(spec.shortest_hold / 2, LONGEST_READ_GAP / settings.dilation)
        # Nothing unread can affect a link sooner than this. A qdisc must be steered on time.
        holding = (self._by_index[i] for _, hop in spec.hops.values() for i in hop if i is not None)
        foresees = not settings.virtual and all(each.in_agent for each in holding)
        self._foreseeable = spec.shortest_hold if foresees else 0.0
        self._collected: list[Packets] = []
        self._finished: list[Packets] = []  # by their links
        self._leaving = Line()
        self._timer = self._read_at = 0.0
        self._until, self._sample_end = 0.0, settings.sample  # the links have run until the first
        self._overflows = 0

    def collect(self) -> float:
        first, now = math.inf, self.now()
        if not self.settings.virtual and now < self.rest_until:
            return first
        self._read_at, self.rest_until = now, now + max(self._read_gap, REST * self._slot)
        for packets in self.queues.read():
            times = packets[TIME] = self.clock.arrivals(packets[TIME])
            if self.settings.router_paces:
                times = packets[TIME] = wire.not_before(times, packets[KEY], self.settings.dilation)
            first = min(first, float(np.minimum.reduce(times)))
            self._collected.append(packets)
        return first

    def step(self, now: float) -> float:
        lateness = self._lateness
        if not self.settings.virtual:
            lateness.woke(now - self._timer, now, self.bursts_until)
        # Steps are a slot apart, so half a slot ahead leaves packets as often early as late.
        soon = now + self._slot / 2 + lateness.overhead + 1e-6
        if prepared := soon < self._until and self._foreseeable:
            self._release(now, soon)
        self._run_links(now, soon)
        if not prepared:
            self._release(now, soon)
        if self._verdicts.discarded:
            self._verdicts.make_room()
        lateness.count_stall_drops(now, self.health)
        due = min([self._leaving.next_due, *(each.next_due for each in self._directions)])
        due = min(due - lateness.overhead, now + self._longest_sleep)
        self._timer = max(due, now + self._slot)
        self._fit_slot(self.now() - now)
        return self._timer

    def _run_links(self, now: float, soon: float) -> None:
        """In real time they run ahead where they can, so that most steps only let packets go."""
        if self._collected or soon > self._until:
            foreseen = min(self._read_at + self._foreseeable, now + FORESIGHT * self._read_gap)
            self._until = max(self._until, soon, min(foreseen, self._sample_end))
        self._admit()
        for direction in self._directions:
            if self._finished and direction.spec.index in self._waits:
                self._release(now, soon)
                self.clock.settle()
                self._admit()
            until = self._until if direction.in_agent or not self._foreseeable else soon
            if direction.next_due <= until:
                for packets in direction.advance(until):
                    self._pass_on(direction, packets)
        self._line_up()

    def _line_up(self) -> None:
        if self._finished:
            self._leaving.add(merged(self._finished))
            self._finished = []

    def _fit_slot(self, took: float) -> None:
        """Most of a step's cost is fixed, so a router that is kept busy takes fewer of them."""
        shortest, longest = self._slots
        self._busy += 0.01 * (min(took, longest) - self._busy)
        self._slot = min(max(self._busy / self._most_busy, shortest), longest)

    def _admit(self) -> None:
        if collected := self._collected:
            packets = merged(collected) if len(collected) > 1 else in_order(collected[0])
            self._collected = []
            for index, own in split(packets, self._first[packets[HOP].astype(np.intp)]):
                self._by_index[index].admit(own)

    def _pass_on(self, direction: Direction, packets: Packets) -> None:
        if direction.spec.index not in self._carried:
            self._finished.append(packets)
            return
        for index, own in split(packets, self._second[packets[HOP].astype(np.intp)]):
            if index == OUT:
                self._finished.append(own)
            else:
                self._by_index[index].admit(own)

    def _release(self, now: float, soon: float) -> None:
        self._line_up()
        packets = self._leaving.take(soon if soon < self._until and self._foreseeable else math.inf)
        if packets is None:
            return
        self.health.packets += packets.shape[1]
        due = packets.item(0)
        owed = self._lateness.owed(now - due)
        for htb in owed:
            htb.make_up((now - due) * self.settings.dilation)
        began = self.now()
        for part in self.clock.launch(packets[KEY], packets[TIME]):
            self._verdicts.let_go(packets[:, part])
        for htb in owed:
            htb.make_up(0.0)
        if not self.settings.virtual:
            self.note_late(due, now)
            left = self.now()  # the last of them has; the mean one left about half a batch before
            left -= (left - began) * (1 - 1 / packets.shape[1]) / 2
            # Under load most steps begin as the rest ends. Without them only slow ones would count.
            timed = now >= self._timer - (1 - REST) * self._slot
            self._lateness.released(packets, left, left - min(now, self._timer) if timed else 0)

    def sample(self, now: float, ends: list[float], span: float) -> list[Any]:
        overflows = self.queues.backlog()[1]
        self.health.overflows, self._overflows = overflows - self._overflows, overflows
        self._verdicts.drop(now - LONGEST_KEPT)
        self._lateness.report(self.health)
        self._sample_end = ends[-1] + self.settings.sample
        until = now if self.settings.virtual else self._until
        return [row for each in self._samplers for row in each.sample(until, ends, self.health)]

    def finish(self) -> None:
        self._verdicts.drop(math.inf)
        self.dropped = sum(each.meter.dropped for each in self._directions)
