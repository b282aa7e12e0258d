"""A link's queue and rate: the kernel's htb, or a queue of held packets that the agent serves."""

import random
from collections import deque

from agents.io.batch import Ints
from agents.io.nfqueue import DROP, ECT, PASS
from agents.io.tc import Counters, Device
from agents.spec import LinkWay, Settings

# Real seconds and packets/s.
BURST_TIME, FAST_BURST_TIME, FAST_PPS = 0.001, 0.003, 20_000
MOST_MADE_UP = 0.05


class Htb:
    """A small bucket hides no queue, but forfeits the time by which the machine is late.

    So the bucket is deepened whenever lateness is all that could fill it.
    """

    def __init__(self, way: LinkWay, device: Device, settings: Settings) -> None:
        self._way, self._device, self._settings = way, device, settings
        self.counters = device.counters
        self._rate = self._late = 0.0
        self._lasts_under = 0.0  # under this rate the queue cannot empty before the next look
        self._written = 0.0, 0.0
        # Flows that start together would keep their access links in lockstep, which separate
        # links never are. A part of a packet more in each bucket gives each its own phase. They
        # are shuffled, or the order in which the flows start could cancel them.
        self._phases = [lane / way.lanes for lane in range(way.lanes)]
        random.Random(settings.seed * 10_000 + way.index).shuffle(self._phases)

    def set_rate(self, bits: float, now: float) -> None:
        self._rate = bits / 8 / self._settings.dilation
        self._write()

    def watch(self, backlog: int, horizon: float) -> None:
        """The link will be looked at again within `horizon` real seconds."""
        if self._way.lanes == 1:
            self._lasts_under = (backlog - self._settings.packet_size) / horizon
            self._write()

    def make_up(self, late: float) -> None:
        """The packets that come next were due up to `late` real seconds ago."""
        self._late = min(late, MOST_MADE_UP)
        self._write()

    def _write(self) -> None:
        rate, size = self._rate, self._settings.packet_size
        # A backlogged htb arms a timer for each packet, and fast links need slack for that.
        least = rate * (FAST_BURST_TIME if rate / size > FAST_PPS else BURST_TIME)
        burst = self._way.burst or max(size, least)
        owed = rate * (MOST_MADE_UP if rate < self._lasts_under else self._late)
        burst += owed if owed > burst else 0.0
        if (rate, burst) != self._written:
            self._written = rate, burst
            for lane, phase in enumerate(self._phases):
                self._device.shape(lane, rate, burst + phase * size)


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
