"""The router agent's loop: take packets in, let those that are due go on, run laws and events."""

import heapq
import itertools
import math
import random
import socket
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from agents.agent import Agent
from agents.io import nfqueue
from agents.io.batch import BATCH, Ints
from agents.router.delay import DelayLine
from agents.router.link import Link
from agents.spec import LinkWay, Settings, Station

# Real seconds.
LONGEST_READ_GAP = 0.002
POLL_GAP, LAW_POLL_GAP, POLL_GAP_PER_LINK = 0.010, 0.002, 0.0005
# Making up a late release takes two calls a link, which must not make the next one late.
LATE, LATE_PER_LINK = 0.001, 0.0002

Task = Callable[[float], None]


class Router(Agent):
    name = "router"
    priority = 12
    at_host = False

    def __init__(
        self,
        settings: Settings,
        ways: list[LinkWay],
        stations: list[tuple[int, Station]],
        slot: float,
    ) -> None:
        """Each station comes with its namespace. `slot` is the delay line's, in real seconds."""
        super().__init__(settings)
        dilation = settings.dilation
        self.links = [Link(way, settings) for way in ways]
        self._shaped = [link for link in self.links if link.shaper]
        used = [link for link in self.links if link.way.used]
        self._htbs = {link.way.index: link.htb for link in used if link.htb}
        self._making_up = [link.htb for link in used if link.htb and link.way.lanes == 1]
        self._tolerated = max(LATE, LATE_PER_LINK * len(self._making_up))
        self.queues = nfqueue.Queues([node for node, _ in stations], settings.ipv6)
        self._entered = [None if each.own is None else self.links[each.own] for _, each in stations]
        pairs = zip(self._entered, self.queues.sockets, strict=True)
        self._served = {link: sock for link, sock in pairs if link and link.held}
        self._line = DelayLine([each for _, each in stations], ways, slot / dilation, settings.seed)
        self.slot = self._line.slot
        self._overflows = 0
        self.watched = self.queues.poller
        self._pace_reads()

        self._tasks: list[tuple[float, int, Task, Callable[[], float] | None]] = []
        self._order = itertools.count()
        draw = random.Random(settings.seed).random
        least_gap = POLL_GAP_PER_LINK * sum(link.way.used for link in self._shaped)
        for link in self.links:
            for at, changes in link.way.events:
                self._at(at, partial(self._fire, link, changes))
            if link.aqm:
                self._every(partial(float, link.aqm.interval), link.update_aqm)
            if link.capacity_law:
                self._every(partial(float, link.capacity_law.interval), link.update_capacity)
            if link.shaper and link.way.used:
                gap = max(LAW_POLL_GAP if link.capacity_law else POLL_GAP, least_gap) / dilation
                gap = min(gap, settings.sample / 2)
                spread = partial(lambda mean: mean * (0.5 + draw()), gap)
                self._every(spread, partial(link.poll, 1.5 * gap))

    def _at(self, time: float, task: Task, gap: Callable[[], float] | None = None) -> None:
        heapq.heappush(self._tasks, (time, next(self._order), task, gap))

    def _every(self, gap: Callable[[], float], task: Task) -> None:
        self._at(gap(), task, gap)

    def _fire(self, link: Link, changes: dict[str, Any], now: float) -> None:
        link.change(changes, now)
        self._line.tune()
        self._pace_reads()

    def _pace_reads(self) -> None:
        """Packets need only be read before they are due; a short hold means reading at once."""
        hold = self._line.shortest_hold()
        self._read_gap = min(hold / 2, LONGEST_READ_GAP / self.settings.dilation)
        self._eager = self._read_gap < 2 * self._line.slot
        self.rest_until = 0.0

    def step(self, now: float) -> float:
        line = self._line
        if now >= self.rest_until:
            self._read(now)
        self._release_fairly(now, (now - line.next_due()) * self.settings.dilation)
        while self._tasks and self._tasks[0][0] <= now:
            due, _, task, gap = heapq.heappop(self._tasks)
            task(now)
            if gap:
                wait = gap()
                self._at(due + wait if due + wait > now else now + wait, task, gap)
        wake = min(line.next_due(), self._tasks[0][0] if self._tasks else math.inf)
        for link in self._served:
            assert link.held
            wake = min(wake, max(link.held.next_departure(), now + line.slot))
        return wake

    def _read(self, now: float) -> None:
        if batch := self.queues.read():
            self._line.hold(batch.packets, (batch.arrival - self.origin) / self.settings.dilation)
            if len(batch.packets) < BATCH:
                gap = self._line.slot * (len(batch.packets) > 4) if self._eager else self._read_gap
                # On the grid of slots, so that one wake-up serves reading and releasing.
                self.rest_until = (now + gap) // self._line.slot * self._line.slot

    def _release_fairly(self, now: float, late: float) -> None:
        """What a stall held back comes in one burst, which the links would have served by now.

        What the burst still overflows is no link's doing.
        """
        watched = self._htbs if late > self.stall else {}
        owed = self._making_up if late > self._tolerated else []
        before = {index: htb.counters().drops for index, htb in watched.items()}
        for htb in owed:
            htb.make_up(late)
        self._release(now)
        for htb in owed:
            htb.make_up(0.0)
        drops = self.health.stall_drops
        for index, htb in watched.items():
            drops[index] = drops.get(index, 0) + htb.counters().drops - before[index]

    def _release(self, now: float) -> None:
        verdicts: dict[socket.socket, list[bytes]] = defaultdict(list)
        health, sockets = self.health, self.queues.sockets
        waiting: dict[int, list[Ints]] = defaultdict(list)
        for due, arrivals in self._line.due(now):
            self.note_late(due, now)
            for queue, packets in arrivals:
                health.packets += len(packets)
                health.lateness += len(packets) * (now - due) * self.settings.dilation
                link = self._entered[queue]
                if link and link.held:  # its departures depend on the very slot
                    verdicts[sockets[queue]].append(link.arrive(packets, due))
                else:
                    waiting[queue].append(packets)
        for queue, runs in waiting.items():
            if link := self._entered[queue]:
                answer = link.arrive(np.concatenate(runs) if len(runs) > 1 else runs[0], now)
            else:
                answer = nfqueue.pass_all(runs[-1])
            verdicts[sockets[queue]].append(answer)
        for link, sock in self._served.items():
            verdicts[sock].append(link.depart(now))
        for sock, answers in verdicts.items():
            nfqueue.answer(sock, answers)

    def sample(self, now: float, ends: list[float], span: float) -> list[Any]:
        overflows = self.queues.backlog()[1]
        self.health.overflows, self._overflows = overflows - self._overflows, overflows
        now = self.now()
        return [record for link in self._shaped for record in link.sample(now, ends, self.health)]

    def finish(self) -> None:
        self.dropped = sum(link.drops_let_go() for link in self.links)
