"""The agent that runs the UDP senders and receivers.

Senders and receivers share the loop, to share its wake-ups, and nothing else. It works in rounds.
A round sends the packets of the coming tick, each for its own moment, where the virtual clock or
the router agent can keep to those moments. Elsewhere it sends the packets that have fallen due.
"""

import math
from operator import itemgetter
from typing import Any

import numpy as np

from agents import wire
from agents.agent import Agent
from agents.hosts.ack_source import AckSource
from agents.hosts.endpoints import Endpoints
from agents.hosts.ledger import Ledger
from agents.hosts.pacer import Pacer
from agents.hosts.receiver import Receiver
from agents.hosts.timed_source import TimedSource
from agents.hosts.transmitter import Transmitter
from agents.io.batch import BATCH, Inbox, overflows
from agents.laws.ack import AckLaw
from agents.laws.base import Array
from agents.records import HistogramSample
from agents.spec import FlowGroup, Settings

SLACK = 0.01  # real seconds
LONGEST_ROUND = 3  # ticks of lateness made up at once; after a stall the rest is paced
ACK_ROWS = 256
VIRTUAL_ROUND = 8 * BATCH  # packets; more can only come from a flow that nothing limits


class UdpHosts(Agent):
    name = "udp"
    priority = 11
    stall = SLACK

    def __init__(self, settings: Settings, groups: list[FlowGroup], place: int = 0) -> None:
        super().__init__(settings, place)
        self._groups, counts = groups, [group.count for group in groups]
        self._group_of = np.repeat(np.arange(len(groups)), counts)
        headers = settings.ip_header + wire.UDP_HEADER
        payloads = np.repeat([group.packet_size(settings) - headers for group in groups], counts)
        memory = np.repeat([group.law.memory for group in groups], counts)
        self._ledger = Ledger(self._group_of, memory, settings.dilation)
        self._ahead = settings.ahead
        # Packets that leave together do so in an order that is drawn from their whole gaps.
        dither = [g.transmission * (not g.alone) if self._ahead else math.inf for g in groups]
        most = VIRTUAL_ROUND if settings.virtual else BATCH
        slack = SLACK / settings.dilation
        self._pacer = Pacer(np.repeat(dither, counts), slack, most, settings.seed)
        self._receiver = Receiver(self._group_of, payloads, settings.packet_size - headers)
        self._firsts = np.cumsum([0, *counts[:-1]])
        self._sources = [
            (AckSource if isinstance(group.law, AckLaw) else TimedSource)(
                group, int(first), settings, self._ledger, self._pacer, self._receiver
            )
            for group, first in zip(groups, self._firsts, strict=True)
        ]
        self._listeners = {
            flow: source
            for source in self._sources
            if isinstance(source, AckSource)
            for flow in range(source.flows.start, source.flows.stop)
        }
        if self._listeners:
            self._ledger.listening = np.isin(np.arange(sum(counts)), list(self._listeners))
        reads_delay = np.repeat([group.law.signal == "delay" for group in groups], counts)
        self._reads_delay = reads_delay if reads_delay.any() else None
        self._finite = [source for source in self._sources if source.finite]

        self._endpoints = Endpoints(groups, settings)
        self.watched = self._endpoints.poller
        self._transmitter = Transmitter(groups, settings, self._endpoints, payloads)
        self._data_inbox = Inbox(wire.HEADER.size)
        self._ack_inbox = Inbox(settings.packet_size - headers, ACK_ROWS)
        self._data: list[tuple[Any, ...]] = []  # times, headers, lengths and TOS, as collected
        self._acks: list[tuple[float, bytes]] = []
        self._latest = np.zeros(len(self._group_of))  # when each flow's last packet leaves
        # Packets sent, the pairs of them that left together, and the pairs in one round.
        self._bunches = np.zeros((3, len(groups)))
        self._earned = self._wake = self._next_change = 0.0
        self._overflows = 0
        # An RTT includes the time from an ACK's stamp until it has been sent.
        self._stamped = 0.0
        self._unstamped, self._acks_sent = [0.0] * len(groups), [0] * len(groups)

    def collect(self) -> float:
        data, acks = self._endpoints.ready()
        first = math.inf
        if data:
            inbox = self._data_inbox
            count, times = self._read(inbox, data)
            headers = inbox.data.view(wire.WORD)[:count].astype(np.int64)
            self._data.append(
                (times, headers, *(x[:count].copy() for x in (inbox.lengths, inbox.tos)))
            )
            first = self.now()
        if acks:
            inbox = self._ack_inbox
            count, times = self._read(inbox, acks)
            sizes = enumerate(inbox.lengths[:count].tolist())
            datagrams = [inbox.data[row, :size].tobytes() for row, size in sizes]
            self._acks += zip(times.tolist(), datagrams, strict=True)
            first = self.now()
        return first

    def _read(self, inbox: Inbox, descriptors: list[int]) -> tuple[int, Array]:
        count = inbox.read(descriptors)
        if not self.settings.virtual:
            return count, self.clock.arrivals(inbox.stamps(count))
        keys = wire.keys(
            inbox.data[:count, : 4 * wire.KEY_WORDS].view(wire.WORD).T.astype(np.int64)
        )
        return count, self.clock.arrivals(keys)

    def step(self, now: float) -> float:
        began, tick, pacer = self._earned, self.settings.tick, self._pacer
        if self._data:
            self._receive(now)
        if self._acks:
            self._take_acks(now)
        for source in self._finite:
            source.retire(now)
            self._next_change = min(self._next_change, source.next_change)
        if now >= self._next_change:
            self._earn(now)
            for source in self._sources:
                if now >= source.next_change:
                    source.advance(now)
            self._next_change = min(source.next_change for source in self._sources)
        # The work above has taken real time, and packets for moments that are past leave together.
        self._earn(self.now() + self._ahead if self._ahead else now)
        sent = self._send(
            now, self._earned - began - max(0, now - self._wake - LONGEST_ROUND * tick)
        )
        # What a round takes is added to the control loop of every packet in it.
        self.health.lateness += sent * (self.now() - now) * self.settings.dilation
        self._wake = self.rest_until = now + tick
        if sent <= 2:
            self._wake = max(self._wake, min(self._next_change, now + pacer.wait() + 1e-6))
        return self._wake

    def _earn(self, until: float) -> None:
        if until > self._earned:
            self._pacer.earn(until - self._earned)
            self._earned = until

    def _receive(self, now: float) -> None:
        parts, self._data = self._data, []
        columns = parts[0] if len(parts) == 1 else [*map(np.concatenate, zip(*parts, strict=True))]
        if self.settings.virtual:
            order = columns[0].argsort(kind="stable")
            columns = [column[order] for column in columns]
        times, headers, lengths, tos = columns
        dilation = self.settings.dilation
        arrivals = wire.microseconds(times, dilation)
        acks = self._receiver.receive(headers, lengths, tos, arrivals, self._stamp)
        if not self.settings.virtual:
            for group, ack in acks:
                self._endpoints.acknowledge(group, ack)
                self._unstamped[group] += self.now() - self._stamped
                self._acks_sent[group] += 1
            return
        if not acks:
            return
        keys = wire.keys(np.array([wire.HEADER.unpack_from(ack)[:3] for _, ack in acks]).T)
        for part in self.clock.launch(keys, np.full(len(acks), now)):
            for group, ack in acks[part]:
                self._endpoints.acknowledge(group, ack)

    def _stamp(self) -> int:
        self._stamped = self.now()
        return round(self._stamped * self.settings.dilation * 1e6)

    def _take_acks(self, now: float) -> None:
        if self._reads_delay is not None:
            # A queue that our own stall drained would change a late flow's share for good.
            disturbed = now < self.calm_from[0] + 3 * self._ledger.rtt.max()
            self._ledger.keep_base = self._reads_delay & disturbed
        acks, self._acks = sorted(self._acks, key=itemgetter(0)), []
        micro = 1e6 * self.settings.dilation
        datagrams, arrivals = [ack for _, ack in acks], [round(t * micro) for t, _ in acks]
        if heard := self._ledger.acknowledge(datagrams, arrivals, now):
            self._earn(now)  # at the rates that held until now
            for flow, entries in heard.items():
                self._listeners[flow].hear(flow, entries, now)

    def _send(self, now: float, dt: float) -> int:
        ledger = self._ledger
        in_flight = ledger.sent - ledger.settled
        room = self._pacer.limit - in_flight
        for source in self._finite:
            left = source.goal - source.done() - in_flight[source.flows]
            np.minimum(room[source.flows], left, out=room[source.flows])
        counts = self._pacer.allow(dt, room)
        if not np.count_nonzero(counts):
            return 0
        flow, rank, offset = self._pacer.spread(counts)
        times = self._earned + offset
        if self._ahead:
            times = np.maximum(np.maximum(times, now), self._latest[flow])
            self._latest[flow] = times + 1e-6  # clear of the clock's tie-breaks
        self._transmitter.send(self.clock, flow, ledger.sent[flow] + rank, times)
        if not self.settings.virtual:
            together = sent = np.add.reduceat(counts, self._firsts)
            if self._ahead:  # only those whose moments have passed
                together = np.bincount(self._group_of[flow], times <= self.now(), len(sent))
            self._bunches += sent, together * (together - 1) / 2, sent * (sent - 1) / 2
        ledger.sent += counts
        self.health.packets += len(flow)
        return len(flow)

    def _report_rtt_errors(self, span: float) -> None:
        """What the hosts themselves have added to each group's RTTs on the real clock."""
        sending = self._transmitter.spent / self.settings.dilation / max(self._bunches[0].sum(), 1)
        for place, (sent, together, pairs) in enumerate(self._bunches.T.tolist()):
            if sent:  # packets of one round wait for each other, which paced ones would not
                group, round_length = self._groups[place], (2 * pairs / sent + 1) * span / sent
                waited = min(together / sent * group.transmission, round_length / 2)
                replying = self._unstamped[place] / max(self._acks_sent[place], 1)
                self.health.rtt_errors[group.index] = waited + float(sending) + replying
        self._bunches[:] = self._transmitter.spent = 0
        self._unstamped, self._acks_sent = [0.0] * len(self._groups), [0] * len(self._groups)

    def finish(self) -> None:
        self.uncounted = self._transmitter.uncounted

    def sample(self, now: float, ends: list[float], span: float) -> list[Any]:
        health, ledger, receiver = self.health, self._ledger, self._receiver
        if ledger.sent.max() > wire.WRAP - (1 << 28):
            raise OverflowError("a flow has used up its 32-bit sequence numbers; shorten the run")
        total = overflows(self._endpoints.sockets)
        health.overflows, self._overflows = total - self._overflows, total
        health.unsent, self._pacer.unsent = self._pacer.unsent, 0.0
        health.ignored, ledger.ignored, receiver.ignored = ledger.ignored + receiver.ignored, 0, 0
        self._report_rtt_errors(span)
        records: list[Any] = [
            HistogramSample(ends[-1], "rtt", self._groups[place].index, *histogram.take())
            for place, histogram in ledger.take_rtts()
        ]
        for source in self._sources:
            health.waiting_flows += source.table.starved(now)
            if source.group.start < ends[-1] < source.group.stop + span:
                records += source.sample(ends, span)
        return records
