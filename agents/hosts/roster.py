"""Which flow of a group starts when, and in which of its slots."""

import math
from collections import deque
from typing import NamedTuple

from agents.records import Completion
from agents.spec import FlowGroup


class Flow(NamedTuple):
    slot: int
    number: int
    start: float
    size: float


class Roster:
    """A slot is an address and a law's state. It is free again once its flow's last row is out."""

    def __init__(self, group: FlowGroup) -> None:
        self.group = group
        self.flows: dict[int, Flow] = {}  # by slot: those that the next sample reports
        self.stopped = False
        self._free = deque(range(group.count))
        self._ended: list[int] = []
        self._completions: list[Completion] = []
        self._next = 0

    def _next_start(self) -> float:
        starts = self.group.starts
        return float(starts[self._next]) if self._next < len(starts) else math.inf

    def next_change(self) -> float:
        if self.stopped:
            return math.inf
        return min(self._next_start() if self._free else math.inf, self.group.stop)

    def begin(self, now: float) -> list[Flow]:
        begun = []
        while self._free and not self.stopped and (start := self._next_start()) <= now:
            flow = Flow(
                self._free.popleft(), self._next, start, float(self.group.sizes[self._next])
            )
            self.flows[flow.slot] = flow
            begun.append(flow)
            self._next += 1
        return begun

    def starved(self, now: float) -> bool:
        return not self.stopped and not self._free and self._next_start() <= now

    def complete(self, slot: int, now: float) -> None:
        flow = self.flows[slot]
        self._ended.append(slot)
        self._completions.append(
            Completion(self.group.index, flow.number, flow.start, flow.size, now - flow.start)
        )

    def reported(self, end: float) -> list[Flow]:
        """The flows that have a row in the sample that ends at `end`."""
        return [flow for flow in self.flows.values() if flow.start < end]

    def turn(self, end: float) -> list[Completion]:
        """Close a sample: forget the flows that ended in it, and return those that completed."""
        for slot in self._ended:
            del self.flows[slot]
        self._free.extend(self._ended)
        if end >= self.group.stop:
            self.flows.clear()
            self.stopped = True
        completions, self._completions, self._ended = self._completions, [], []
        return completions
