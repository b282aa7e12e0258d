"""A group of UDP flows whose law runs on a timer, on arrays with an entry for each flow."""

import math
from collections import deque
from typing import Any

import numpy as np

from agents.hosts.source import LONGEST_HOLD, MOST, Source
from agents.laws.base import Array, Feedback, LawError, State, advance, usable

RATE_HEADROOM, LEAST_IN_FLIGHT = 2.0, 4  # a rate law may have this many RTTs' worth in flight
LEAST_HELD = 0.02  # packets that are not worth one more in flight
MOST_HISTORY = 1000  # updates


class TimedSource(Source):
    def _prepare(self) -> None:
        self._state = self._fresh()
        # Sending ahead costs a flow that is paced at its window another round.
        self._paced_hold = self._held_for + self._settings.ahead
        self._allowed, self._steered = np.zeros(self.group.count), 0.0  # in flight, and since when
        self._totals = np.zeros((3, self.group.count))
        self._history: deque[tuple[float, Array]] | None = None  # of packets acknowledged

    def _open(self, slots: np.ndarray) -> None:
        self._restart(np.isin(np.arange(self.group.count), slots))

    def _recorded(self) -> State:
        return self._state

    def _fresh(self) -> Any:
        try:
            state = self.law.start(self.group.count)
            for output in (self.law.control, *["pacing_rate"] * self.law.paces):
                np.broadcast_to(getattr(state, output), self.group.count)
        except Exception as error:
            problem = f"{type(error).__name__}: {error}"
            raise LawError(f"law {self.law.name} could not start: {problem}") from error
        return state

    def _restart(self, slots: np.ndarray) -> None:
        """Reset what the state holds for these flows: arrays and lists with one entry a flow."""
        self._allowed[slots] = 0.0
        for name, fresh in vars(self._fresh()).items():
            value = getattr(self._state, name, fresh)
            if isinstance(value, list) and len(value) == len(fresh) == len(slots):
                for slot in slots.nonzero()[0]:
                    value[slot] = fresh[slot]
            elif isinstance(value, np.ndarray) and value.shape[:1] == slots.shape:
                mask = slots.reshape(-1, *[1] * (value.ndim - 1))
                setattr(self._state, name, np.where(mask, fresh, value))

    def _restart_silent(self) -> None:
        silent = self._ledger.silent(self.flows) | ~self._active
        if self.responsive and np.count_nonzero(silent):
            self._restart(silent)

    def _update(self, now: float) -> tuple[Any, Any]:
        ledger, flows, law = self._ledger, self.flows, self.law
        totals = np.array([ledger.acked[flows], ledger.marked[flows], ledger.lost[flows]], float)
        acked, marked, lost = totals - self._totals
        base_rtt = ledger.base_rtt[flows].copy()
        if law.oracle_rtt:
            base_rtt[:] = [rtt for since, rtt in self.group.base_rtts if since <= now][-1]
        seen = Feedback(
            dt=now - self._updated,
            acked=acked,
            marked=marked,
            lost=lost,
            mark_share=ledger.mark_share(flows),
            rtt=ledger.rtt[flows].copy(),
            base_rtt=base_rtt,
            phi=self._settings.phi,
            mark_samples=ledger.mark_samples(flows),
            gauges=self,
        )
        self._before = self._updated, self._totals[0]
        self._totals, self._updated = totals, now
        ledger.expire(flows, now)
        advance(law, self._state, seen, law.control, self._restart_silent)
        if self._history is not None:
            self._history.append((now, totals[0]))
        window = self._state.window if law.control == "window" else math.nan
        if law.paces:
            usable(law, self._state, "pacing_rate")
        return window, getattr(self._state, "price", math.nan)

    def in_flight(self) -> Array:
        return (self._ledger.sent[self.flows] - self._ledger.settled[self.flows]).astype(float)

    def delivery_rate(self) -> Array:
        """Over the fewest updates that span an RTT. Only a law that asks pays for the history."""
        now, acked = self._updated, self._totals[0]
        if self._history is None:
            self._history = deque([self._before], MOST_HISTORY)
        times, counts = map(np.array, zip(*self._history, strict=True))
        rows = np.maximum(times.searchsorted(now - self._ledger.rtt[self.flows], "right") - 1, 0)
        while len(self._history) > len(times) - max(rows.min() - 1, 0):
            self._history.popleft()
        return (acked - counts[rows, np.arange(len(rows))]) / (now - times[rows])

    def _steer(self, now: float) -> None:
        rtt = self._ledger.rtt[self.flows]
        value = np.minimum(getattr(self._state, self.law.control), MOST)
        if self.law.paces:
            rate = np.minimum(self._state.pacing_rate, MOST)
            hold = np.minimum(self._held_for, LONGEST_HOLD * rtt)
            limit = np.maximum(value + np.minimum(value / rtt, rate) * hold, 1.0)
        elif self.law.control == "window":
            # The limit must not keep a flow from sending its window in an RTT, or every price
            # comes out low. So pacing alone carries out a decrease, over an RTT, and packets
            # whose ACKs only wait for a round do not count.
            rate = value / rtt
            fading = np.maximum(self._allowed - value, 0.0) * np.exp((self._steered - now) / rtt)
            self._allowed, self._steered = value + fading, now
            hold = np.minimum(self._paced_hold, LONGEST_HOLD * rtt)
            limit = np.ceil(self._allowed + np.maximum(rate * hold - LEAST_HELD, 0.0))
        elif self.responsive:
            rate, limit = value, np.maximum(RATE_HEADROOM * value * rtt, LEAST_IN_FLIGHT)
        else:
            rate, limit = value, np.inf
        self._pacer.rate[self.flows] = np.where(self._active, rate, 0.0)
        self._pacer.limit[self.flows] = np.where(self._active, limit, 0.0)
