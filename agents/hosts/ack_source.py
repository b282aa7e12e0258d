"""A group of UDP flows whose law sees each flow's ACKs."""

import math
import random
from collections.abc import Callable
from typing import Any

import numpy as np

from agents.hosts.ledger import UNKNOWN_RTT
from agents.hosts.scoreboard import Entry, Scoreboard
from agents.hosts.source import LONGEST_HOLD, MOST, Source
from agents.laws.ack import Ack, AckLaw
from agents.laws.base import LawError, State


def steer(law: AckLaw, call: Callable[[], object], flow: State, rtt: float) -> tuple[float, float]:
    """Make a call to the law, and return the window and the pacing rate that it left."""
    try:
        call()
        window = float(flow.window)
        rate = float(getattr(flow, "pacing_rate", window / rtt))
    except Exception as error:
        raise LawError(f"law {law.name} raised {type(error).__name__}: {error}") from error
    if not (0 <= window < math.inf and 0 < rate < math.inf):
        name, value = ("pacing_rate", rate) if 0 < window < math.inf else ("window", window)
        raise LawError(f"law {law.name} set {name} to {value}; it must be finite and positive")
    return min(window, MOST), min(rate, MOST)


class AckSource(Source):
    law: AckLaw

    def _prepare(self) -> None:
        count = self.group.count
        self._random = random.Random(f"{self._settings.seed} {self.group.index}").random
        self._states = [State() for _ in range(count)]
        self._boards: dict[int, Scoreboard] = {}
        self._windows = np.zeros(count)

    def _open(self, slots: np.ndarray) -> None:
        ledger = self._ledger
        for slot in slots.tolist():
            counts = (ledger.sent, ledger.acked, ledger.marked)
            sent, acked, marked = (each.item(self.flows.start + slot) for each in counts)
            self._boards[slot] = Scoreboard(sent, acked, marked, self._random)
            self._states[slot] = State()
            self._call(slot, lambda flow, _: vars(flow).update(vars(self.law.open())))

    def hear(self, flow: int, entries: list[Entry], now: float) -> None:
        slot, sent = flow - self.flows.start, self._ledger.sent.item(flow)
        if self._active[slot] and self._boards[slot].take(entries, sent, now):
            ack = self._boards[slot].ack
            # Packets whose ACKs only wait for a round have left the network.
            share = ack.smooth_rtt / (ack.smooth_rtt + self._held_for)
            ack.in_flight = (sent - self._ledger.settled.item(flow)) * share
            self._call(slot, self.law.on_ack)

    def _call(self, slot: int, method: Callable[[State, Ack], object]) -> None:
        state, ack = self._states[slot], self._boards[slot].ack
        rtt = ack.smooth_rtt or UNKNOWN_RTT
        window, rate = steer(self.law, lambda: method(state, ack), state, rtt)
        self._windows[slot] = window
        self._pacer.rate[self.flows.start + slot] = rate
        held = min(window / rtt, rate) * min(self._held_for, LONGEST_HOLD * ack.smooth_rtt)
        self._pacer.limit[self.flows.start + slot] = max(window + held, 1.0)

    def _update(self, now: float) -> tuple[Any, Any]:
        for slot in (self._ledger.expire(self.flows, now) & self._active).nonzero()[0].tolist():
            self._boards[slot].give_up(self._ledger.sent.item(self.flows.start + slot), now)
            self._call(slot, self.law.on_timeout)
        return self._windows, math.nan

    def _steer(self, now: float) -> None:
        self._pacer.rate[self.flows] *= self._active
        self._pacer.limit[self.flows] *= self._active

    def _recorded(self) -> State:
        running = [self._states[slot] for slot in self.table.flows]
        names = (name for name in self.law.series if all(hasattr(s, name) for s in running))
        return State(**{n: [getattr(s, n, math.nan) for s in self._states] for n in names})
