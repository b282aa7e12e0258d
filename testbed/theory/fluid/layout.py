"""Turns a plan into arrays: flows, queues, and the hops where a flow meets a queue.

One flow stands for a whole group whose flows are alike. A group with random arrivals gets a
flow for each of its places.
"""

import math
from collections.abc import Callable
from itertools import accumulate
from typing import cast

import numpy as np

from agents.laws.base import AqmLaw, Array, CapacityLaw, Law, SourceLaw
from agents.laws.model import NoModel
from testbed.theory.fluid.history import Index
from topologies.plan import Direction, Plan

STEPS_AN_RTT = 8
IDEAL_STEPS_AN_RTT = 40
LEAST_STEP = 1e-4

# Sums of values by their bins, and how many bins there are.
add_up = cast(Callable[[Index, Array, int], Array], np.bincount)


class Layout:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        places = [
            1 if group.arrivals is None else max(1, min(group.count, len(group.arrivals.times)))
            for group in plan.groups
        ]
        edges = [0, *accumulate(places)]
        self.flows_of = [np.arange(edges[i], edges[i + 1]) for i in range(len(places))]
        self.group = np.repeat(np.arange(len(places)), places)
        self.flows = len(self.group)
        copies = [group.count if group.arrivals is None else 1 for group in plan.groups]
        self.copies = np.array(copies, float)[self.group]
        self._lay_hops()

    def propagation(self, directions: tuple[Direction, ...]) -> tuple[Array, Array, Array]:
        """Delays from the sender: to each hop, to each flow's receiver, and back again."""
        plan = self.plan
        sums = [
            list(accumulate(directions[index].delay for index in group.route + group.back))
            for group in plan.groups
        ]
        hops = zip(self.group[self.hop_flow], self._hop_place, strict=True)
        return (
            np.array([sums[group][place] for group, place in hops]),
            np.array([sums[group][len(plan.groups[group].route) - 1] for group in self.group]),
            np.array([sums[group][-1] for group in self.group]),
        )

    def before(self, values: Array) -> Array:
        """For each hop, the sum of `values` over the same flow's earlier hops."""
        earlier = values.cumsum() - values
        return earlier - earlier[self._first_of_hop]

    def _lay_hops(self) -> None:
        plan = self.plan
        ways = plan.directions
        kept = {i for i, way in enumerate(ways) if way.rate or way.aqm or way.loss or not way.up}
        kept.update(event.direction for event in plan.events if set(event.changes) != {"delay"})
        kept.update(group.route[-1] for group in plan.groups if kept.isdisjoint(group.route))
        loaded = kept & {index for group in plan.groups for index in group.route}

        queues: dict[tuple[int, int], int] = {}  # by direction, and by flow for a lane
        hops = []
        for flow, group in enumerate(plan.groups[index] for index in self.group):
            for place, index in enumerate(group.route + group.back):
                if index in loaded:
                    lane = flow if ways[index].access_of is not None else -1
                    queue = queues.setdefault((index, lane), len(queues))
                    hops.append((flow, queue, place, place < len(group.route), lane >= 0))
        for index in sorted(kept - loaded):
            queues[index, -1] = len(queues)

        table = np.array(hops, np.intp).reshape(-1, 5).T.copy()
        self.hop_flow, self.hop_queue, self._hop_place = table[:3]
        self.hop_data = table[3].astype(float)  # ACKs are delayed by queues but do not load them
        self.hop_load = self.hop_data * np.where(table[4], 1.0, self.copies[self.hop_flow])
        self.first_hop = np.searchsorted(self.hop_flow, np.arange(self.flows))
        self.last_hop = self.first_hop - 1 + np.bincount(self.hop_flow, table[3]).astype(np.intp)
        self._first_of_hop = self.first_hop[self.hop_flow]
        self.direction = np.array([index for index, _ in queues], np.intp)
        # How many of its direction's lanes a queue stands for.
        lanes = np.array([way.lanes for way in ways], float)[self.direction]
        self.lanes = lanes / np.bincount(self.direction)[self.direction]
        self.loaded = loaded


def require_models(layout: Layout) -> None:
    plan = layout.plan
    if not plan.groups:
        raise NoModel("the scenario has no flows")
    laws: list[tuple[str, Law | None]] = [(f"flows {g.name}", g.law) for g in plan.groups]
    for way in (plan.directions[index] for index in sorted(layout.loaded)):
        laws.append((f"link {way.name}", way.aqm))
        laws.append((f"link {way.name}", None if way.trace else way.capacity))
    for owner, law in laws:
        if law is not None and not has_model(law):
            reason = law.no_fluid_model or f"law {law.name} has no update method"
            raise NoModel(f"{owner}: {reason}")


def has_model(law: Law) -> bool:
    bare = (SourceLaw.update, AqmLaw.update, CapacityLaw.update)
    return not law.no_fluid_model and getattr(type(law), "update", None) not in bare


def choose_step(plan: Plan, lag: bool) -> float:
    """A step that resolves the shortest RTT, and divides the sample and, if it can, intervals."""
    rtts = [plan.base_rtt(g, phase.directions) for phase in plan.phases for g in plan.groups]
    laws = [way.capacity for way in plan.directions if not way.trace]
    intervals = {law.interval for law in laws if law is not None}
    if lag:
        intervals.update(group.law.interval for group in plan.groups)
        intervals.update(way.aqm.interval for way in plan.directions if way.aqm)
    least_rtt = min(rtt or 0.008 for rtt in rtts)
    resolved = max(LEAST_STEP, least_rtt / (STEPS_AN_RTT if lag else IDEAL_STEPS_AN_RTT))
    fewest = math.ceil(plan.sample / min([resolved, 0.01, *intervals]) - 1e-9)
    for steps in range(fewest, fewest + min(fewest, 1000)):
        counts = [interval * steps / plan.sample for interval in intervals]
        if all(abs(count - round(count)) < 1e-6 for count in counts):
            return plan.sample / steps
    return plan.sample / fewest
