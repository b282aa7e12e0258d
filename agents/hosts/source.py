"""One group of UDP flows: when they start and end, and their samples. A subclass runs the law."""

import math
from typing import Any

import numpy as np

from agents.agent import own_series
from agents.hosts.flow_table import FlowTable
from agents.hosts.ledger import Ledger
from agents.hosts.pacer import Pacer
from agents.hosts.receiver import Receiver
from agents.laws.base import State
from agents.records import SeriesSample
from agents.spec import FlowGroup, Settings

MOST = 1e9  # packets or packets/s; keeps a runaway law's arithmetic finite
# The mean rounds that an ACK waits at both ends.
ROUNDS_HELD = 1.25
LONGEST_HOLD = 10  # RTTs of that wait, so that a window still limits a flow whose RTT is near zero


class Source:
    def __init__(
        self,
        group: FlowGroup,
        first: int,
        settings: Settings,
        ledger: Ledger,
        pacer: Pacer,
        receiver: Receiver,
    ) -> None:
        self.group, self.law, self.table = group, group.law, FlowTable(group)
        self.flows = slice(first, first + group.count)
        self.responsive = group.law.signal != "none"
        self.finite = bool(np.isfinite(group.sizes).any())
        self._settings, self._ledger, self._pacer = settings, ledger, pacer
        self._receiver, self._size = receiver, group.packet_size(settings)
        self._held_for = settings.tick * ROUNDS_HELD
        self._acked_before = np.zeros(group.count)
        self._active = np.zeros(group.count, bool)
        self.goal = np.full(group.count, np.inf)  # the count at which a finite flow is done
        # Groups take turns to update, so that many of them do not make one round long.
        self._updated = group.start
        self._due = group.start + group.law.interval * (1 + group.index * 0.618 % 1)
        self._sampled = np.zeros((3, group.count))
        self._sums = np.zeros((3, group.count))  # of windows, prices, and how many of them
        self.next_change = self.table.next_change()
        self._prepare()

    def _prepare(self) -> None:
        raise NotImplementedError

    def _open(self, slots: np.ndarray) -> None:
        """New flows have begun in these slots."""
        raise NotImplementedError

    def _update(self, now: float) -> tuple[Any, Any]:
        """The law's interval has passed. Return the windows and the prices to record."""
        raise NotImplementedError

    def _steer(self, now: float) -> None:
        """Set the pacer."""
        raise NotImplementedError

    def _recorded(self) -> State:
        """What holds the law's own series, with an entry for each slot."""
        raise NotImplementedError

    def done(self) -> np.ndarray:
        """What counts towards a finite flow's goal. A responsive one replaces lost packets."""
        return (self._ledger.acked if self.responsive else self._ledger.settled)[self.flows]

    def advance(self, now: float) -> None:
        table = self.table
        if now >= self.group.stop:
            table.stopped = True
            self._active[:] = False
        if begun := table.begin(now):
            slots = np.array([flow.slot for flow in begun])
            self._ledger.open(slots + self.flows.start, now)
            sizes = np.array([flow.size for flow in begun])
            self.goal[slots] = self.done()[slots] + np.ceil(sizes / self._size)
            self._acked_before[slots] = self._ledger.acked[self.flows][slots]
            self._active[slots] = True
            self._open(slots)
            self._pacer.credit[self.flows][slots] = 1 - np.arange(len(slots)) / len(slots)
        if now >= self._due:
            interval = self.law.interval
            self._due = self._due + interval if self._due + interval > now else now + interval
            window, price = self._update(now)
            self._sums[0] += self._active * window
            self._sums[1] += self._active * price
            self._sums[2] += self._active
        self._steer(now)
        self.next_change = min(table.next_change(), math.inf if table.stopped else self._due)

    def retire(self, now: float) -> None:
        finished = (self._active & (self.done() >= self.goal)).nonzero()[0]
        for slot in finished.tolist():
            arrived = self._ledger.acked[self.flows][slot] - self._acked_before[slot]
            whole = arrived * self._size >= self.table.flows[slot].size
            self.table.end(slot, self._read([slot]), now if whole else None)
        if len(finished):
            self._active[finished] = False
            self.next_change = now  # to stop their pacing, and start flows that waited

    def _read(self, slots: list[int]) -> np.ndarray:
        """What has happened to some flows since their last reading.

        This takes the receiver's totals, which only the results may see.
        """
        ledger, flows = self._ledger, np.array(slots, int) + self.flows.start
        totals = np.array(
            [self._receiver.received[flows], self._receiver.marked[flows], ledger.lost[flows]]
        )
        arrived, marks, lost = totals - self._sampled[:, slots]
        self._sampled[:, slots] = totals
        with np.errstate(invalid="ignore"):
            rtt = ledger.rtt_sum[flows] / ledger.rtt_count[flows]
            window, price = self._sums[:2, slots] / self._sums[2, slots]
        ledger.rtt_sum[flows] = ledger.rtt_count[flows] = self._sums[:, slots] = 0
        return np.array([arrived * self._size, rtt, window, price, marks, lost])

    def sample(self, ends: list[float], span: float) -> list[Any]:
        slots, series = list(self.table.flows), []
        if slots and self.law.series:
            numbers = np.array([flow.number for flow in self.table.flows.values()])
            for name, values in own_series(self.law, self._recorded(), self.group.count):
                series.append(SeriesSample(ends[-1], self.group.name, name, numbers, values[slots]))
        return self.table.sample(ends, span, self._read(slots)) + series
