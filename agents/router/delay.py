"""The delay line: a timing wheel of packets that wait in NFQUEUE."""

import heapq
import math
from collections.abc import Iterator

import numpy as np

from agents.io.nfqueue import Batch
from agents.router.link import Packet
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
        self._last = [-math.inf] * len(stations)
        self._wheel: dict[int, dict[int, list[Packet]]] = {}
        self._slots: list[int] = []
        self.tune()

    def tune(self) -> None:
        """Follow a change of the links' delays."""
        self._delay = np.array([sum(way.delay for way in ways) for ways in self._ways], float)

    def shortest_hold(self) -> float:
        return float((self._delay - self._jitter).min(initial=math.inf))

    def hold(self, batch: Batch, arrival: np.ndarray) -> None:
        due = arrival + self._delay[batch.queue]
        if self._jittery:
            due += self._jitter[batch.queue] * self._rng.uniform(-1, 1, len(due))
        slots = np.rint(due / self.slot).astype(np.int64).tolist()
        columns = batch.id.tolist(), batch.size.tolist(), batch.ect.tolist(), batch.flow.tolist()
        wheel, last, ordered = self._wheel, self._last, self._ordered
        # At these batch sizes plain Python beats splitting the arrays by link and slot.
        for queue, slot, packet in zip(
            batch.queue.tolist(), slots, zip(*columns, strict=True), strict=True
        ):
            if slot < last[queue] and ordered[queue]:
                slot = last[queue]
            last[queue] = slot
            queues = wheel.get(slot)
            if queues is None:
                wheel[slot] = {queue: [packet]}
                heapq.heappush(self._slots, slot)
            elif queue in queues:
                queues[queue].append(packet)
            else:
                queues[queue] = [packet]

    def next_due(self) -> float:
        return self._slots[0] * self.slot if self._slots else math.inf

    def due(self, time: float) -> Iterator[tuple[float, dict[int, list[Packet]]]]:
        while self.next_due() <= time:
            slot = heapq.heappop(self._slots)
            yield slot * self.slot, self._wheel.pop(slot)
