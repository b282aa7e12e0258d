"""One direction of a link at run time: it runs its stages, timers and events in order of time."""

import heapq
import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

from agents.router.chain import chain
from agents.router.meter import Meter
from agents.router.packets import Line, Packets
from agents.router.stages.base import Shaper, Task
from agents.spec import DirectionSpec, Settings


class Direction:
    def __init__(self, spec: DirectionSpec, settings: Settings, discarded: list[Packets]) -> None:
        self.spec, self.meter = spec, Meter(discarded)
        self.stages = chain(spec, settings, self.meter)
        self.shaper = next((each for each in self.stages if isinstance(each, Shaper)), None)
        self._exact = self.shaper is None or self.shaper.exact
        self.in_agent = self._exact and not spec.netem  # whether no qdisc does any of its work
        self._arriving = Line()
        self._order = itertools.count()
        self._tasks: list[tuple[float, int, Task, Callable[[], float] | None]] = []
        self._at(math.inf, lambda now: None)
        for time, changes in spec.events:
            self._at(time, partial(self._change, changes))
        for gap, task in (timer for stage in self.stages for timer in stage.timers()):
            self._at(gap(), task, gap)
        self.next_due = self._tasks[0][0]

    def admit(self, packets: Packets) -> None:
        self._arriving.add(packets)
        self.next_due = min(self.next_due, self._arriving.next_due)

    def advance(self, until: float) -> list[Packets]:
        """Do all that is due by `until`, and return the packets that have left."""
        left: list[Packets] = []
        tasks = self._tasks
        while tasks[0][0] <= until:
            due, _, task, gap = heapq.heappop(tasks)
            # The kernel's queue can only be seen as it is now, so what was missed is skipped.
            now = due if self._exact else until
            self._carry(due, left)
            task(now)
            if gap:
                wait = gap()
                self._at(due + wait if due + wait > now else now + wait, task, gap)
        self._carry(until, left)
        due = min(tasks[0][0], self._arriving.next_due)
        for stage in self.stages:
            if stage.next_due < due:
                due = stage.next_due
        self.next_due = due
        return left

    def _carry(self, until: float, left: list[Packets]) -> None:
        packets = self._arriving.take(until)
        if not self.spec.up:
            self.meter.drop(packets)
            return
        for stage in self.stages:
            if packets is not None or stage.next_due <= until:
                packets = stage.process(packets, until)
        if packets is not None:
            left.append(packets)

    def _at(self, time: float, task: Task, gap: Callable[[], float] | None = None) -> None:
        heapq.heappush(self._tasks, (time, next(self._order), task, gap))

    def _change(self, changes: dict[str, Any], now: float) -> None:
        vars(self.spec).update(changes)
        for stage in self.stages:
            stage.change(changes, now)
            if changes.get("up") is False:
                stage.flush(now)
