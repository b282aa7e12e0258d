"""A link's queue and rate: the kernel's htb, or a queue of held packets that the agent serves."""

import random
from collections import deque

from agents.io.batch import Ints
from agents.io.nfqueue import DROP, ECT, PASS
from agents.io.tc import Counters, Device
from agents.spec import LinkWay, Settings

BURST_TIME, FAST_BURST_TIME, FAST_PPS = 0.001, 0.003, 20_000


class Htb:
    def __init__(self, way: LinkWay, device: Device, settings: Settings) -> None:
        self._way, self._device, self._settings = way, device, settings
        self.counters = device.counters
        # Flows that start together would keep their access links in lockstep, which separate
        # links never are. A random part of a packet in each bucket gives each its own phase.
        draw = random.Random(settings.seed * 10_000 + way.index).random
        self._phases = [draw() if way.lanes > 1 else 0.0 for _ in range(way.lanes)]

    def set_rate(self, bits: float, now: float) -> None:
        size = self._settings.packet_size
        rate = bits / 8 / self._settings.dilation
        # A backlogged htb arms a timer for each packet and forfeits any lateness beyond its burst.
        burst = max(size, rate * (FAST_BURST_TIME if rate / size > FAST_PPS else BURST_TIME))
        for lane, phase in enumerate(self._phases):
            self._device.shape(lane, rate, (self._way.burst or burst) + phase * size)


class HeldQueue:
    """A FIFO of packets that wait in NFQUEUE. Its capacity is never saved up while it is empty.

    A dropped packet keeps its place and takes no room, so that verdicts stay in order.
    """

    def __init__(self, way: LinkWay, settings: Settings) -> None:
        self._trace = way.trace
        self._in_bytes = way.buffer_in_bytes
        self._limit = way.buffer * (settings.packet_size if way.buffer_in_bytes else 1)
        self._held: deque[tuple[int, tuple[int, int, int]]] = deque()
        self._rate = self._since = self._allowed_then = self._allowed = self._credit = 0.0
        self._sent = self._drops = self._packets = self._bytes = self.discarded = 0
        self._time = 0.0

    def counters(self) -> Counters:
        return Counters(self._sent, self._drops, self._packets, self._bytes)

    def allowance(self, time: float) -> float:
        if self._trace:
            return self._trace(max(time, 0.0))
        return self._allowed_then + self._rate * (time - self._since)

    def set_rate(self, bits: float, now: float) -> None:
        self._allowed_then, self._since, self._rate = self.allowance(now), now, bits / 8

    def add(self, packets: Ints, fates: Ints | None) -> None:
        judged = [PASS] * len(packets) if fates is None else fates.tolist()
        for (queue, packet, size), fate in zip(packets[:, :ECT].tolist(), judged, strict=True):
            taken = self._bytes + size if self._in_bytes else self._packets + 1
            if fate != DROP and taken > self._limit:
                fate = DROP
                self._drops += 1
            if fate == DROP:
                size = 0
            self._packets += fate != DROP
            self._bytes += size
            self._held.append((size, (queue, packet, fate)))

    def serve(self, time: float) -> list[tuple[int, int, int]]:
        """The queue, id and fate of each packet that has left by `time`."""
        self._time = max(time, self._time)
        allowed = self.allowance(self._time)
        credit = self._credit + max(0.0, allowed - self._allowed)
        held, leaving = self._held, []
        while held and held[0][0] <= credit + 1e-6:
            size, packet = held.popleft()
            leaving.append(packet)
            fate = packet[2]
            credit -= size
            self._sent += size
            self._bytes -= size
            self._packets -= fate != DROP
            self.discarded += fate == DROP
        self._allowed, self._credit = max(allowed, self._allowed), credit if held else 0.0
        return leaving

    def next_departure(self) -> float:
        """A time that is not after the next departure."""
        if not self._held:
            return float("inf")
        if self._trace or not self._rate:
            return self._time
        return self._time + (self._held[0][0] - self._credit) / self._rate
