"""One direction of a link at run time: its laws, the fate of its packets, and its samples."""

import math
from typing import Any

import numpy as np

from agents.agent import own_series
from agents.io import nfqueue
from agents.io.batch import Ints
from agents.io.nfqueue import DROP, ECT, FLOW, ID, MARK, QUEUE, SIZE
from agents.io.tc import Counters
from agents.laws.base import LawError, Load, Qdisc, State, advance
from agents.records import Health, LinkSample, SeriesSample
from agents.router.shapers import HeldQueue, Htb
from agents.spec import LinkWay, Settings

STANDING = 0.002  # real seconds of queue, at every look, that make a shaper count as backlogged
LEAST_HTB_RATE = 999.0
FLOW_MEMORY = 1.0  # a flow counts for one to two of these spans after its last packet


class Mean:
    """The time average of a value that is held between changes."""

    def __init__(self, value: float = math.nan) -> None:
        self.value = value
        self._area = self._since = self._start = 0.0

    def set(self, value: float, now: float) -> None:
        if now > self._since:
            self._area += self.value * (now - self._since)
            self._since = now
        self.value = value

    def take(self, now: float) -> float:
        self.set(self.value, now)
        mean = self._area / (now - self._start) if now > self._start else self.value
        self._area, self._start = 0.0, now
        return mean


class Link:
    def __init__(self, way: LinkWay, settings: Settings) -> None:
        self.way, self._settings = way, settings
        self._bits = 8 * settings.packet_size
        self._rng = np.random.default_rng([settings.seed, 1, way.index])
        self.aqm = None if isinstance(way.aqm, Qdisc) else way.aqm
        self.capacity_law = None if way.trace else way.capacity
        self.held = HeldQueue(way, settings) if way.rate and not way.htb else None
        self.htb = Htb(way, way.htb, settings) if way.htb else None
        self.shaper = self.htb or self.held
        self._capacity, self._price = Mean(0.0), Mean()
        self._mark_prob = Mean(0.0 if self.aqm else math.nan)
        self._queue, self._law_queue = Mean(0.0), Mean(0.0)
        self._least_queue = 0.0
        self._offered = self._marks = self._changes = self.dropped = 0
        self._flows: tuple[set[int], set[int]] = (set(), set())
        self._flows_since = self._sampled = 0.0
        self._updated = {"aqm": (0.0, 0), "capacity": (0.0, 0)}
        self._before = Counters(0, 0, 0, 0)
        self._lost_before = 0
        self._aqm_state = self._capacity_state = State()
        self._impair()
        if way.rate:
            self._set_rate(way.rate, 0.0)
            self._changes = 0
            if self.aqm:
                self._aqm_state = self.aqm.start(way.rate / self._bits)
                self._price.set(getattr(self._aqm_state, "price", math.nan), 0.0)
            if self.capacity_law:
                self._capacity_state = self.capacity_law.start(way.rate / self._bits)

    def _impair(self) -> None:
        way, dilation = self.way, self._settings.dilation
        self._loss = way.loss if way.up else 1.0
        if way.netem:
            way.netem.impair(way.delay * dilation, way.jitter * dilation, self._loss, way.reorder)
            self._loss = 0.0

    def _set_rate(self, bits: float, now: float) -> None:
        if self.shaper and bits != self._capacity.value:
            self.shaper.set_rate(bits, now)
            self._capacity.set(bits, now)
            self._changes += 1

    def change(self, changes: dict[str, Any], now: float) -> None:
        vars(self.way).update(changes)
        self._impair()
        if "rate" in changes:
            bound = self._capacity.value if self.capacity_law else math.inf
            self._set_rate(min(changes["rate"], bound), now)

    def arrive(self, packets: Ints, time: float) -> bytes:
        """Verdicts for packets of one NFQUEUE that have come through the delay at `time`."""
        fates = self._judge(packets)
        if self.held:
            leaving = self.depart(time)
            self.held.add(packets, fates)
            return leaving
        if fates is None and not self.way.reorder:
            return nfqueue.pass_all(packets)
        fates = np.zeros(len(packets), np.int64) if fates is None else fates
        return self._verdicts(packets[:, QUEUE], packets[:, ID], fates)

    def depart(self, now: float) -> bytes:
        leaving = self.held.serve(now) if self.held else []
        return self._verdicts(*np.array(leaving).T) if leaving else b""

    def _verdicts(self, queue: Ints, packet: Ints, fate: Ints) -> bytes:
        return nfqueue.verdicts(queue, packet, fate, in_order=not self.way.reorder)

    def _judge(self, packets: Ints) -> Ints | None:
        """Each packet's fate, or None if all pass."""
        aqm, fates, sizes = self.aqm, None, packets[:, SIZE]
        if aqm and self._mark_prob.value:
            chosen = self._rng.random(len(packets)) < self._mark_prob.value
            fates = chosen * (DROP - (packets[:, ECT] != 0) * (aqm.ecn * (DROP - MARK)))
        if self._loss:
            lost = self._rng.random(len(packets)) < self._loss
            fates, sizes = np.where(lost, DROP, 0 if fates is None else fates), sizes[~lost]
        if aqm or self.capacity_law:
            self._offered += sum(sizes.tolist())
        if aqm and aqm.counts_flows:
            self._flows[0].update(packets[:, FLOW].tolist())
        if fates is not None:
            _, marks, drops = np.bincount(fates, minlength=3).tolist()
            self._marks += marks
            self.dropped += drops
        return fates

    def drops_let_go(self) -> int:
        """Packets that the agent has told the kernel to drop."""
        return self.held.discarded if self.held else self.dropped

    def _read(self) -> Counters:
        assert self.shaper
        return self.shaper.counters()

    def poll(self, horizon: float, now: float) -> None:
        """Look at the queue. Called at random times, so that the mean is not locked to any tick.

        The next call comes within `horizon`.
        """
        backlog = self._read().backlog
        if self.htb:
            self.htb.watch(backlog, horizon * self._settings.dilation)
        queue = backlog / self._settings.packet_size
        self._queue.set(queue, now)
        self._law_queue.set(queue, now)
        self._least_queue = min(self._least_queue, queue)

    def _load(self, law: str, queue: float, now: float) -> Load:
        assert self.way.rate
        then, offered = self._updated[law]
        self._updated[law] = now, self._offered
        if now - self._flows_since >= FLOW_MEMORY:
            self._flows, self._flows_since = (set(), self._flows[0]), now
        dt = max(now - then, 1e-9)
        return Load(
            dt=dt,
            arrival=(self._offered - offered) / self._settings.packet_size / dt,
            queue=queue,
            capacity=self._present_capacity(now) / self._bits,
            max_capacity=self.way.rate / self._bits,
            flows=len(self._flows[0] | self._flows[1]),
            phi=self._settings.phi,
            rng=self._rng,
        )

    def _present_capacity(self, now: float) -> float:
        """A trace has no rate of the moment, so a law sees its last 100 ms, and never zero."""
        if not self.way.trace:
            return max(self._capacity.value, 1.0)
        span = min(0.1, now)
        return max(8 * (self.way.trace(now) - self.way.trace(now - span)) / span, self._bits)

    def update_aqm(self, now: float) -> None:
        assert self.aqm
        load = self._load("aqm", self._read().backlog / self._settings.packet_size, now)
        self._mark_prob.set(
            min(1.0, float(advance(self.aqm, self._aqm_state, load, "mark_prob"))), now
        )
        self._price.set(float(getattr(self._aqm_state, "price", math.nan)), now)

    def update_capacity(self, now: float) -> None:
        assert self.capacity_law and self.way.rate
        load = self._load("capacity", self._law_queue.take(now), now)
        wanted = advance(self.capacity_law, self._capacity_state, load, "capacity")
        if self.way.htb and wanted * self._bits < LEAST_HTB_RATE:
            raise LawError(
                f'law {self.capacity_law.name} set link "{self.way.name}" under 1kbit, where htb '
                'stays blocked long after; give the link shaper = "agent", which can stop'
            )
        self._set_rate(min(float(wanted) * self._bits, self.way.rate), now)

    def sample(self, now: float, ends: list[float], health: Health) -> list[Any]:
        way, counters = self.way, self._read()
        span, sent = now - self._sampled, counters.sent - self._before.sent
        capacity = self._capacity.take(now) * way.lanes
        if way.trace:
            capacity = 8 * (way.trace(now) - way.trace(self._sampled)) / span
        queue = counters.backlog / self._settings.packet_size
        standing = max(2, STANDING * capacity / self._bits / self._settings.dilation)
        if way.htb and way.lanes == 1 and min(self._least_queue, queue) >= standing:
            health.shapers[way.index] = sent, capacity * span / 8
        lost = self.dropped + (way.netem.counters().drops if way.netem else 0)
        drops = counters.drops - self._before.drops + lost - self._lost_before
        marks = math.nan if isinstance(way.aqm, Qdisc) else self._marks
        means = [mean.take(now) for mean in (self._queue, self._price, self._mark_prob)]
        counts = [marks, drops, self._changes]
        records: list[Any] = []
        for end in ends:
            records.append(LinkSample(end, way.index, 8 * sent / span, capacity, *means, *counts))
            counts = [0 * count for count in counts]
        for law, state in (self.aqm, self._aqm_state), (self.capacity_law, self._capacity_state):
            if law:
                for name, value in own_series(law, state, 1):
                    records.append(SeriesSample(ends[-1], way.name, name, None, value))
        self._before, self._lost_before, self._sampled = counters, lost, now
        self._marks = self._changes = 0
        self._least_queue = queue
        return records
