"""The delay line: a timing wheel of packets that wait in NFQUEUE."""

import heapq
import math
from collections.abc import Iterator

import numpy as np

from agents.io.batch import Ints
from agents.io.nfqueue import QUEUE
from agents.spec import LinkWay, Station


class DelayLine:
    """Each packet is due at the slot nearest to its arrival plus its link's delay.

    Arrival is the kernel's timestamp, so reading late adds nothing. Rounding to the nearest slot
    keeps the error unbiased, and undoes the small lateness of the link before.
    """

    def __init__(
        self, stations: list[Station], ways: list[LinkWay], slot: float, seed: int
    ) -> None:
        self.slot = slot
        self._rng = np.random.default_rng([seed, 2])
        self._ways = [
            [ways[index] for index in station if index is not None and not ways[index].netem]
            for station in stations
        ]
        self._jitter = np.array([sum(way.jitter for way in ways) for ways in self._ways])
        self._jittery = bool(self._jitter.any())
        self._ordered = [not any(way.reorder for way in ways) for ways in self._ways]
        self._last = [-(1 << 62)] * len(stations)
        self._wheel: dict[int, list[tuple[int, Ints]]] = {}
        self._slots: list[int] = []
        self.tune()

    def tune(self) -> None:
        """Follow a change of the links' delays."""
        self._delay = np.array([sum(way.delay for way in ways) for ways in self._ways], float)

    def shortest_hold(self) -> float:
        return float((self._delay - self._jitter).min(initial=math.inf))

    def hold(self, packets: Ints, arrival: np.ndarray) -> None:
        order = packets[:, QUEUE].argsort(kind="stable")
        packets = packets[order]
        queues = packets[:, QUEUE]
        due = arrival[order] + self._delay[queues]
        if self._jittery:
            due += self._jitter[queues] * self._rng.uniform(-1, 1, len(due))
        runs = np.rint(due / self.slot).astype(np.int64) << 16 | queues
        starts = [0, *((runs[1:] != runs[:-1]).nonzero()[0] + 1).tolist()]
        for run, start, stop in zip(
            runs[starts].tolist(), starts, [*starts[1:], None], strict=True
        ):
            slot, queue = divmod(run, 1 << 16)
            if self._ordered[queue]:
                slot = self._last[queue] = max(slot, self._last[queue])
            if slot not in self._wheel:
                self._wheel[slot] = []
                heapq.heappush(self._slots, slot)
            self._wheel[slot].append((queue, packets[start:stop]))

    def next_due(self) -> float:
        return self._slots[0] * self.slot if self._slots else math.inf

    def due(self, time: float) -> Iterator[tuple[float, list[tuple[int, Ints]]]]:
        """Each slot's time, and its packets in runs of one queue."""
        while self.next_due() <= time:
            slot = heapq.heappop(self._slots)
            yield slot * self.slot, self._wheel.pop(slot)
