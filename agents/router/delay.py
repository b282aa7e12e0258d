"""The delay line: a timing wheel of packets that wait in NFQUEUE."""

import heapq
import math
from collections.abc import Iterator

import numpy as np

from agents.io.nfqueue import Batch
from agents.router.link import Packet
from agents.spec import LinkWay


class DelayLine:
    """Each packet is due at the slot nearest to its arrival plus its link's delay.

    Arrival is the kernel's timestamp, so reading late adds nothing. Rounding to the nearest slot
    keeps the error unbiased, and undoes the small lateness of the link before.
    """

    def __init__(self, ways: list[LinkWay], slot: float, seed: int) -> None:
        self.slot = slot
        self._rng = np.random.default_rng([seed, 2])
        self._delay, self._jitter = np.zeros((2, len(ways)))
        self._ordered = [not way.reorder for way in ways]
        self._last = [-math.inf] * len(ways)
        self._wheel: dict[int, dict[int, list[Packet]]] = {}
        self._slots: list[int] = []
        for way in ways:
            self.tune(way)
        self._jittery = bool(self._jitter.any())

    def tune(self, way: LinkWay) -> None:
        if not way.netem:
            self._delay[way.index], self._jitter[way.index] = way.delay, way.jitter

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
