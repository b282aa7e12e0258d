"""When each flow may send: its rate earns credit, and its limit bounds the packets in flight."""

from typing import NamedTuple

import numpy as np

from agents.io.batch import Ints
from agents.laws.base import Array

CATCH_UP = 1.1  # a flow that is owed packets sends at most this many times its rate


class Round(NamedTuple):
    """The packets of one round, flow by flow."""

    flow: Ints
    rank: Ints  # within its flow
    offset: Array  # from the time up to which credit was earned, to the packet's own moment


class Pacer:
    def __init__(self, dither: Array, slack: float, most: int, seed: int) -> None:
        """A flow may fall `slack` seconds behind and make it up. A round has `most` packets.

        Each packet is put off at random, by up to its flow's `dither` and at most to its next
        packet. Without that, flows lock into step and a full buffer always hits the same one.
        """
        n = len(dither)
        self.rate = np.zeros(n)  # packets/s; 0 for a flow that is not active
        self.limit = np.zeros(n)
        self.credit = np.zeros(n)
        self.unsent = 0.0
        self._dither, self._slack, self._most = dither, slack, most
        self._burst = np.ones(n)
        self._rng = np.random.default_rng([seed, 3])
        self._room, self._last_rate = np.zeros((2, n))

    def earn(self, dt: float) -> None:
        self.credit += self.rate * dt

    def allow(self, dt: float, room: np.ndarray) -> Ints:
        """How many packets each flow sends in a round of `dt`, given its `room` under its limit."""
        credit, rate = self.credit, self.rate
        depth = rate * (self._slack + dt) + 2
        spilt = credit - depth
        if np.count_nonzero(spilt > 0):
            # Credit that piles up behind a full window is no fault of the machine's.
            # Nor is credit that was earned at a higher rate, and that the law has taken back.
            spilt -= np.maximum(self._last_rate - rate, 0) * (self._slack + dt)
            free = np.minimum(spilt, np.minimum(self._room, room) - depth)
            self.unsent += float(np.maximum(free, 0).sum())
            np.minimum(credit, depth, out=credit)
        burst = np.minimum(self._burst, 1) + rate * (CATCH_UP * dt)
        counts = np.maximum(np.minimum(np.minimum(credit, burst), room), 0).astype(np.int64)
        total, most = int(np.add.reduce(counts)), self._most
        if total > most:
            ends = (np.cumsum(counts) * (most / total) + self._rng.random()).astype(np.int64)
            counts = np.diff(np.minimum(ends, most), prepend=0)
        credit -= counts
        self._burst = burst - counts
        self._room, self._last_rate[:] = room - counts, rate
        return counts

    def wait(self) -> float:
        """The time until some flow with room has earned a packet."""
        able = (self._room >= 1) & (self.rate > 0)
        short = np.maximum(1 - self.credit, (1 - self._burst) / CATCH_UP)
        return float(np.minimum.reduce(short[able] / self.rate[able], initial=np.inf))

    def spread(self, counts: Ints) -> Round:
        """Give each packet that `allow` has just let go the moment at which it was earned."""
        flows = counts.nonzero()[0]
        each = counts[flows]
        flow = flows.repeat(each)
        later = (each.cumsum() - 1).repeat(each) - np.arange(len(flow))  # packets of its flow
        gap = 1 / np.maximum(self.rate[flow], 1e-9)
        since = np.minimum(self.credit[flow] + later, (self._burst[flow] + later) / CATCH_UP)
        put_off = self._rng.random(len(flow)) * np.minimum(self._dither[flow], gap / CATCH_UP)
        return Round(flow, counts[flow] - 1 - later, put_off - since * gap)
