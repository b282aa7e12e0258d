"""Puts a round's data packets on their sockets, each stamped with the time at which it leaves."""

import numpy as np

from agents import wire
from agents.clocks.base import Clock
from agents.hosts.endpoints import Endpoints, data_address, ecn_option
from agents.io.batch import BATCH, Ints, Outbox
from agents.laws.base import Array
from agents.spec import FlowGroup, Settings

_TURNS = np.arange(BATCH, dtype=float)


class Transmitter:
    def __init__(
        self, groups: list[FlowGroup], settings: Settings, endpoints: Endpoints, payloads: Ints
    ) -> None:
        """`payloads` has the UDP size of each flow's packets."""
        self._settings, self._endpoints = settings, endpoints
        names = [
            data_address(g.first_address + i, settings) for g in groups for i in range(g.count)
        ]
        options = [ecn_option(g.law, settings) for g in groups for _ in range(g.count)]
        counts = [g.count for g in groups]
        joined = np.repeat([g.aggregates for g in groups], counts)
        firsts = np.repeat(np.cumsum([0, *counts[:-1]]), counts)
        self._name_of = np.where(joined, firsts, np.arange(len(names)))
        self._outbox = Outbox(wire.HEADER.size, payloads, names, options, joined.tolist())
        self._out = self._outbox.data.view(wire.WORD)
        self._out[:, wire.TAG] = wire.DATA_TAG
        self._cost = 0.0  # microseconds that the kernel takes over a packet
        self.spent = 0.0  # real seconds in calls that send
        self.uncounted = 0  # packets that the kernel has not counted: an aggregate counts as one

    def send(self, clock: Clock, flow: Ints, sequence: Ints, times: Array) -> None:
        """Unless rounds send ahead, `times` only gives the order of each socket's packets."""
        senders, virtual = self._endpoints.sender_of[flow], self._settings.virtual
        order = np.lexsort((times, senders))
        flow, sequence, times, senders = flow[order], sequence[order], times[order], senders[order]
        keys = wire.keys([wire.DATA_TAG, flow, sequence]) if virtual else times
        for part in clock.launch(keys, times):
            out = self._out[: part.stop - part.start]
            out[:, wire.FLOW], out[:, wire.SEQUENCE] = flow[part], sequence[part]
            moments = wire.microseconds(times[part], self._settings.dilation)
            self._outbox.address(self._name_of[flow[part]])
            first = 0
            for sender, count in enumerate(np.bincount(senders[part]).tolist()):
                if count:
                    self._hand_over(clock, sender, first, moments[first : first + count])
                    first += count

    def _hand_over(self, clock: Clock, sender: int, first: int, moments: Ints) -> None:
        settings, count = self._settings, len(moments)
        if settings.virtual:
            self._put(sender, first, moments)
            return
        # One call sends them one after the other, so each is stamped with its expected turn.
        micro = 1e6 * settings.dilation
        began = clock.now() * micro
        turns = (_TURNS[:count] * self._cost + began).astype(int)
        self._put(sender, first, np.maximum(turns, moments) if settings.ahead else turns)
        took = clock.now() * micro - began
        self.spent += took * 1e-6
        # The least recent cost, rising slowly: a stamp that is too late would shorten an RTT.
        self._cost = min(took / count, self._cost + 0.01)

    def _put(self, sender: int, first: int, stamps: Ints) -> None:
        stop = first + len(stamps)
        self._out[first:stop, wire.SENT] = stamps
        messages = self._outbox.send(self._endpoints.senders[sender].fileno(), first, stop)
        self.uncounted += len(stamps) - messages
