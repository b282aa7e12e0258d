"""When each flow may send: its rate earns credit, and its limit bounds the packets in flight."""

import numpy as np

from agents.io.batch import BATCH, Ints

CATCH_UP = 1.1  # a flow that is owed packets sends at most this many times its rate


class Pacer:
    def __init__(self, n: int, tick: float, slack: float, seed: int) -> None:
        """Rounds are `tick` apart. A flow may fall `slack` seconds behind and make it up."""
        self.rate = np.zeros(n)  # packets/s; 0 for a flow that is not active
        self.limit = np.zeros(n)
        self.credit = np.zeros(n)
        self.unsent = 0.0
        self.tick, self._slack = tick, slack
        self._burst = np.ones(n)
        self._rng = np.random.default_rng([seed, 3])
        self._room = np.zeros(n)

    def earn(self, dt: float) -> None:
        self.credit += self.rate * dt

    def allow(self, dt: float, room: np.ndarray) -> Ints:
        """How many packets each flow sends in a round of `dt`, given its `room` under its limit."""
        credit, rate = self.credit, self.rate
        depth = rate * (self._slack + dt) + 2
        spilt = credit - depth
        if np.count_nonzero(spilt > 0):
            # Credit that piles up behind a full window is no fault of the machine's.
            free = np.minimum(spilt, np.minimum(self._room, room) - depth)
            self.unsent += float(np.maximum(free, 0).sum())
            np.minimum(credit, depth, out=credit)
        burst = np.minimum(self._burst, 1) + rate * (CATCH_UP * dt)
        counts = np.maximum(np.minimum(np.minimum(credit, burst), room), 0).astype(np.int64)
        total = int(counts.sum())
        if total > BATCH:
            ends = (np.cumsum(counts) * (BATCH / total) + self._rng.random()).astype(np.int64)
            counts = np.diff(np.minimum(ends, BATCH), prepend=0)
        credit -= counts
        self._burst = burst - counts
        self._room = room - counts
        return counts

    def wait(self) -> float:
        """The time until some flow with room has earned a packet."""
        able = (self._room >= 1) & (self.rate > 0)
        short = np.maximum(1 - self.credit, (1 - self._burst) / CATCH_UP)
        return float((short[able] / self.rate[able]).min(initial=np.inf))

    def interleave(self, counts: Ints, socket_of: Ints) -> tuple[Ints, Ints]:
        """Each packet's flow and its rank within the flow, in sending order, socket by socket.

        The order is random between flows, so that a full buffer does not always hit the same one.
        """
        flows = counts.nonzero()[0]
        each = counts[flows]
        flow = flows.repeat(each)
        rank = np.arange(len(flow)) - (each.cumsum() - each).repeat(each)
        moment = (rank + self._rng.random(len(flows)).repeat(each)) / counts[flow]
        order = (socket_of[flow] + moment).argsort()
        return flow[order], rank[order]
