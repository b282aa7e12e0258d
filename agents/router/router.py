"""The router agent's loop: take packets in, let those that are due go on, run laws and events."""

import heapq
import itertools
import math
import random
from collections.abc import Callable
from functools import partial
from typing import Any

from agents.agent import Agent
from agents.io import nfqueue
from agents.io.batch import BATCH
from agents.router.delay import DelayLine
from agents.router.link import Link
from agents.spec import LinkWay, Settings

# Real seconds.
LONGEST_READ_GAP = 0.002
POLL_GAP, LAW_POLL_GAP, POLL_GAP_PER_LINK = 0.010, 0.002, 0.0005

Task = Callable[[float], None]


class Router(Agent):
    name = "router"
    priority = 12

    def __init__(self, settings: Settings, ways: list[LinkWay], slot: float) -> None:
        """`slot` is the delay line's resolution, in real seconds."""
        super().__init__(settings)
        dilation = settings.dilation
        self.links = [Link(way, settings) for way in ways]
        self._shaped = [link for link in self.links if link.shaper]
        self._served = [link for link in self.links if link.held]
        numbers = [way.index for way in ways if way.queued]
        self._queues = nfqueue.Queues(numbers, settings.ipv6) if numbers else None
        self._line = DelayLine(ways, slot / dilation, settings.seed)
        self._overflows = 0
        self._next_read = -math.inf if numbers else math.inf

        # Packets need only be read before they are due; a short delay means reading at once.
        shortest = min((_least_hold(way) for way in ways if way.queued), default=math.inf)
        self._read_gap = min(shortest / 2, LONGEST_READ_GAP / dilation)
        if self._queues and self._read_gap < 2 * self._line.slot:
            self.watched = self._queues.socket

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
                self._every(partial(lambda mean: mean * (0.5 + draw()), gap), link.poll)

    def _at(self, time: float, task: Task, gap: Callable[[], float] | None = None) -> None:
        heapq.heappush(self._tasks, (time, next(self._order), task, gap))

    def _every(self, gap: Callable[[], float], task: Task) -> None:
        self._at(gap(), task, gap)

    def _fire(self, link: Link, changes: dict[str, Any], now: float) -> None:
        link.change(changes, now)
        self._line.tune(link.way)

    def step(self, now: float) -> float:
        line = self._line
        if self._queues:
            if self.watched or now >= self._next_read:
                self._read(self._queues, now)
            self._release(self._queues, now)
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
        return wake if self.watched else min(wake, self._next_read)

    def _read(self, queues: nfqueue.Queues, now: float) -> None:
        batch = queues.read()
        self._next_read = now + self._read_gap
        if batch:
            self._line.hold(batch, (batch.arrival - self.origin) / self.settings.dilation)
            if len(batch.id) == BATCH:
                self._next_read = now
            elif len(batch.id) > 4:
                self.rest_until = now + self._line.slot

    def _release(self, queues: nfqueue.Queues, now: float) -> None:
        verdicts: list[bytes] = []
        health, links = self.health, self.links
        for due, arrivals in self._line.due(now):
            self.note_late(due, now)
            count = 0
            for queue, packets in arrivals.items():
                verdicts += links[queue].arrive(packets, due)
                count += len(packets)
            health.packets += count
            health.lateness += count * (now - due) * self.settings.dilation
        for link in self._served:
            verdicts += link.depart(now)
        queues.answer(verdicts)

    def sample(self, now: float, ends: list[float], span: float) -> list[Any]:
        if self._queues:
            overflows = nfqueue.backlog()[1]
            self.health.overflows, self._overflows = overflows - self._overflows, overflows
        now = self.now()
        return [record for link in self._shaped for record in link.sample(now, ends, self.health)]

    def finish(self) -> None:
        self.dropped = sum(link.drops_let_go() for link in self.links)


def _least_hold(way: LinkWay) -> float:
    if way.netem:
        return 0.0
    return min([way.delay, *(c["delay"] for _, c in way.events if "delay" in c)]) - way.jitter
