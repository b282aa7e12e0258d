"""The links of the fluid model: loss, marking, queues, overflow, and the laws that run on them.

A queue serves its flows in proportion to their backlogs, so packets are conserved exactly.
"""

import math
from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from agents.laws.base import AqmLaw, Array, CapacityLaw, Load, State, advance
from testbed.theory.fluid.layout import Layout, add_up, has_model
from testbed.theory.fluid.rest import LinkRest, Rest
from topologies.plan import Deliveries, Direction

TINY = 1e-30
# Rows of Queues.now. The first three are what a passing packet takes back to its sender.
DELAY, MARK, PASSED, SERVED, CAPACITY, QUEUE, PRICE, MARKS, DROPS, ARRIVED = range(10)


@dataclass
class Controller:
    """One law on one queue."""

    law: AqmLaw | CapacityLaw
    state: State
    queue: int
    period: float  # in steps
    due: float
    steps: int = 0  # the step, arrivals and summed queue at the last update
    arrived: float = 0.0
    queued: float = 0.0


class Queues:
    def __init__(self, layout: Layout, step: float, lag: bool, rest: Rest | None) -> None:
        plan = layout.plan
        self.layout, self.step = layout, step
        self.now = np.zeros((ARRIVED + 1, len(layout.direction)))  # of the latest step
        self.sums = np.zeros_like(self.now)  # over all steps
        self.rate_changes = np.zeros(len(layout.direction))
        self.delay, self.mark, self.passed, _, self.capacity, self.queue = self.now[:PRICE]
        self.priced = np.zeros(len(layout.direction), bool)
        self.controllers: list[Controller] = []
        self.ways = [plan.directions[index] for index in layout.direction]
        self._traces = [(queue, way.trace) for queue, way in enumerate(self.ways) if way.trace]
        self._offered = {queue: 0.0 for queue, _ in self._traces}  # bytes, so far
        self._buffer = np.array([way.buffer for way in self.ways])
        self._backlog = np.zeros(len(layout.hop_flow))
        self._rng = np.random.default_rng(plan.seed)
        ect = np.array([g.law.ecn_capable for g in plan.groups])
        marks = np.array([way.aqm is None or way.aqm.ecn for way in self.ways])
        marking = ect[layout.group[layout.hop_flow]] & marks[layout.hop_queue]
        self.hop_drops = layout.hop_data * ~marking  # 1 where a mark is a drop
        self._dropping = bool(self.hop_drops.any())
        resting = [(rest.links if rest else {}).get(i, LinkRest()) for i in layout.direction]
        for queue, (way, start) in enumerate(zip(self.ways, resting, strict=True)):
            self._start(queue, way, start, lag)
        self.enter(plan.phases[0].directions)
        self.passed[:] = self._unlost * [1 - start.overflow for start in resting]
        self.delay[:] = self.queue / self.capacity

    def enter(self, directions: tuple[Direction, ...]) -> None:
        """Take up the links as a phase has them."""
        bits = self.layout.plan.packet_bits
        self.ways = [directions[index] for index in self.layout.direction]
        self._most = np.array([way.rate / bits if way.rate else math.inf for way in self.ways])
        self._unlost = np.array([(1 - way.loss) * way.up for way in self.ways])
        self._lossy = bool((self._unlost < 1).any())
        self.capacity[:] = self._most
        for each in self.controllers:
            self._apply(each)

    def settle(self, rates: Array, reshape: bool) -> Array:
        """Share the queues among flows at steady rates. Returns the rate out of each hop."""
        layout = self.layout
        queue = layout.hop_queue
        kept = self.passed[queue] * (1 - self.mark[queue] * self.hop_drops)
        into = rates[layout.hop_flow]
        if reshape:
            into = into * np.exp(layout.before(np.log(np.maximum(kept, TINY))))
        out = into * kept
        self._backlog = out * (self.queue / (self._total(out) + TINY))[queue]
        return out

    def serve(self, time: float, arrived: Array) -> Array:
        """One step: packets that reach each hop go in, and those that leave it come out."""
        now, hop_queue = self.now, self.layout.hop_queue
        np.divide(self.queue, self.capacity, out=self.delay)
        for index, trace in self._traces:
            self._follow(index, trace, time)
        admitted = seen = offered = self._total(arrived)
        if self._lossy:
            arrived = arrived * self._unlost[hop_queue]
            admitted = seen = offered * self._unlost
        if self._dropping:
            arrived = arrived * (1 - self.mark[hop_queue] * self.hop_drops)
            admitted = self._total(arrived)
        now[ARRIVED] = seen
        now[MARKS] = seen * self.mark - (seen - admitted)
        present = self.queue + admitted
        served = np.minimum(present, self.capacity * self.step, out=now[SERVED])
        left = present - served
        np.minimum(left, self._buffer, out=self.queue)
        spilt = left - self.queue
        fitted = 1 - spilt / (admitted + TINY)
        now[DROPS] = offered - admitted + spilt
        np.multiply(self._unlost, fitted, out=self.passed)
        pool = self._backlog + arrived * fitted[hop_queue]
        out = pool * (served / (served + self.queue + TINY))[hop_queue]
        self._backlog = pool - out
        self.sums += now
        return out

    def control(self, steps: int, active: Array) -> None:
        """Run the laws that are due after this many steps."""
        layout = self.layout
        for each in self.controllers:
            if steps < each.due - 1e-6:
                continue
            law, queue, elapsed = each.law, each.queue, steps - each.steps
            arrived, queued = self.sums.item(ARRIVED, queue), self.sums.item(QUEUE, queue)
            marks = isinstance(law, AqmLaw)
            counts = isinstance(law, AqmLaw) and law.counts_flows
            load = Load(
                dt=elapsed * self.step,
                arrival=(arrived - each.arrived) / (elapsed * self.step),
                queue=self.queue.item(queue) if marks else (queued - each.queued) / elapsed,
                capacity=self.capacity.item(queue),
                max_capacity=self._most.item(queue),
                flows=self._total(active[layout.hop_flow]).item(queue) if counts else 0.0,
                phi=layout.plan.phi,
                rng=self._rng,
            )
            advance(law, each.state, load, "mark_prob" if marks else "capacity")
            self._apply(each)
            self.rate_changes[queue] += self.capacity.item(queue) != load.capacity
            each.steps, each.arrived, each.queued = steps, arrived, queued
            each.due += each.period

    def _total(self, hops: Array) -> Array:
        return add_up(self.layout.hop_queue, hops * self.layout.hop_load, len(self.queue))

    def _start(self, queue: int, way: Direction, start: LinkRest, lag: bool) -> None:
        self.queue[queue] = start.queue
        capacity = way.rate / self.layout.plan.packet_bits if way.rate else math.inf
        for law, state in ((way.aqm, start.aqm), (way.capacity, start.capacity)):
            if law is not None and has_model(law):
                # Capacity laws are defined epoch by epoch, so they always keep their interval.
                sampled = lag or isinstance(law, CapacityLaw)
                period = max(1.0, law.interval / self.step) if sampled else 1.0
                state = deepcopy(state) if state else law.start(capacity)
                self.controllers.append(Controller(law, state, queue, period, due=period))

    def _apply(self, each: Controller) -> None:
        state, queue = each.state, each.queue
        if isinstance(each.law, CapacityLaw):
            self.capacity[queue] = max(TINY, min(state.capacity, self._most.item(queue)))
            return
        self.mark[queue] = min(1.0, state.mark_prob)
        if hasattr(state, "price"):
            self.now[PRICE, queue], self.priced[queue] = state.price, True

    def _follow(self, queue: int, trace: Deliveries, time: float) -> None:
        size = self.layout.plan.packet_size
        # Each step starts where the last ended, or rounding would repeat or skip a delivery.
        done, self._offered[queue] = self._offered[queue], trace.until(time + self.step + 1e-9)
        self.capacity[queue] = max(TINY, (self._offered[queue] - done) / size / self.step)
        # An arrival waits until the trace has delivered what is ahead of it, outages included.
        rounds, rest = divmod(done + self.queue.item(queue) * size, float(trace.total[-1]))
        place = min(int(np.searchsorted(trace.total, rest)), len(trace.total) - 1)
        when = trace.times[place]
        if not trace.stepped and trace.total[place] > rest:
            since, sent = (trace.times[place - 1], trace.total[place - 1]) if place else (0.0, 0.0)
            when = since + (when - since) * (rest - sent) / (trace.total[place] - sent)
        self.delay[queue] = max(0.0, rounds * trace.times[-1] + when - time)
