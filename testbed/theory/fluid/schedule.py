"""When each flow of the fluid model runs, and when a finite one completes."""

import heapq
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from agents.laws.base import Array
from testbed.theory.fluid.layout import Layout


class Completion(NamedTuple):
    flow: int
    start: float
    size: float  # bytes
    took: float


START, STOP, COMPLETE, RETRY = range(4)


class Schedule:
    """As on real packets, a flow's place is free again once the flow's last sample has ended."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.active = np.zeros(layout.flows)  # 1 or 0
        self.ran = np.zeros(layout.flows, bool)  # at any time since the last sample
        self.completions: list[Completion] = []
        self.number = np.zeros(layout.flows, np.intp)  # in order of arrival within the group
        self.owed = np.full(layout.flows, math.inf)  # packets not yet reported as delivered
        self.finite = False
        self._begun = [0] * len(layout.flows_of)
        self._unsent = np.full(layout.flows, math.inf)  # packets
        self._job: dict[int, tuple[float, float]] = {}  # by flow: its arrival and size
        self._waiting: list[deque[tuple[float, float]]] = [deque() for _ in layout.flows_of]
        self._events: list[tuple[float, int, int, float]] = [(math.inf, STOP, 0, 0.0)]
        for index, group in enumerate(layout.plan.groups):
            self.finite |= group.size is not None or group.arrivals is not None
            jobs = [(group.start, math.inf if group.size is None else group.size)]
            if group.arrivals is not None:
                times, sizes = group.arrivals.times.tolist(), group.arrivals.sizes.tolist()
                jobs = list(zip(times, sizes, strict=True))
            self._events += [(time, START, index, size) for time, size in jobs]
            self._events.append((group.stop, STOP, index, 0.0))
        heapq.heapify(self._events)

    @property
    def next_time(self) -> float:
        return self._events[0][0]

    def fire(self, until: float) -> list[int]:
        """Act on the events up to a time. Returns the flows that start."""
        started = []
        while self.next_time <= until:
            time, kind, index, size = heapq.heappop(self._events)
            group = int(self.layout.group[index]) if kind == COMPLETE else index
            flows = self.layout.flows_of[group]
            if kind == START:
                self._waiting[group].append((time, size))
            elif kind == STOP:
                self._waiting[group].clear()
                self.active[flows] = 0
            elif kind == COMPLETE and self.active[index]:
                start, size = self._job[index]
                self.completions.append(Completion(index, start, size, time - start))
                self.active[index] = 0
            while self._waiting[group] and not self.ran[flows].all():
                flow = int(flows[self.ran[flows].argmin()])
                self.number[flow] = self._begun[group]
                self._begun[group] += 1
                self._job[flow] = self._waiting[group].popleft()
                self._unsent[flow] = self._job[flow][1] / self.layout.plan.packet_size
                self.owed[flow] = self._unsent[flow]
                self.active[flow], self.ran[flow] = 1, True
                started.append(flow)
        return started

    def turn(self, time: float) -> None:
        """Begin a new sample."""
        self.ran, self.completions = self.active > 0, []
        for group, waiting in enumerate(self._waiting if self.finite else ()):
            if waiting:
                heapq.heappush(self._events, (time, RETRY, group, 0.0))

    def limit(self, wanted: Array, kept: Array, rtt: Array, time: float, step: float) -> Array:
        """What flows send in a step. What is lost is sent again; the last ACK takes an RTT."""
        kept = np.maximum(kept, 1e-12)
        needed = self._unsent / kept
        sent = np.minimum(wanted, needed)
        self._unsent -= sent * kept
        for flow in np.flatnonzero((wanted >= needed) & (needed > 0)):
            self._unsent[flow] = 0
            done = time + step * sent[flow] / wanted[flow] + rtt[flow]
            heapq.heappush(self._events, (float(done), COMPLETE, int(flow), 0.0))
        return sent
