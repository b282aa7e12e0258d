"""Adds up what the agents say of their timing, over each span that some result is taken from."""

import os
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from agents.records import FlowSample, Health, LinkSample
from testbed.process.protocol import Balance
from testbed.validity.capacity_rise import CapacityRise
from topologies.plan import Plan

Key = tuple[str, Any]  # what was counted, and of which agent or direction
When = tuple[float, float]

BUSY = 0.85
_SUMMED = ("elapsed", "cpu", "packets", "unsent", "overflows", "ignored", "waiting_flows")


@dataclass
class Span:
    start: float
    stop: float
    totals: dict[Key, float] = field(default_factory=lambda: defaultdict(float))
    times: dict[Key, When] = field(default_factory=dict)  # from the first case to the last

    def add(self, key: Key, amount: float, when: When) -> None:
        self.totals[key] += amount
        if amount > 0:
            self.times[key] = self.times.get(key, when)[0], when[1]


def _stolen() -> float:
    """Seconds that the hypervisor has kept from this machine's processors."""
    with Path("/proc/stat").open() as stat:
        return int(stat.readline().split()[8]) / os.sysconf("SC_CLK_TCK")


class Evidence:
    """Stalls and lateness are in scenario time; CPU, steal and blame in real seconds."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        # The whole run too, or many short phases would each hide a little.
        edges = {(0.0, plan.duration), *((phase.start, phase.stop) for phase in plan.phases)}
        edges |= {((start + stop) / 2, stop) for start, stop in edges}
        edges |= {each.during for each in plan.expectations if each.during}
        self.spans = [Span(*pair) for pair in sorted(edges, key=lambda pair: pair[0] - pair[1])]
        self.whole = Span(0.0, plan.duration)
        self.reached: dict[str, float] = {}
        self.longest: dict[str, When] = {}  # each agent's worst stall, and when it was
        self.blame = dict.fromkeys(("overload", "crowded", "stolen", "paused"), 0.0)
        self.balance: Balance | None = None
        self.completed: Counter[int] = Counter()  # by group
        self._memory: dict[str, int] = defaultdict(int)
        self._stolen, self._stolen_lately = _stolen(), 0.0
        self.grain: dict[int, float] = defaultdict(float)  # the longest that a link's packet took
        self._drops: list[LinkSample] = []
        self._rises = CapacityRise(plan)

    def _add(self, kind: str, of: Any, amount: float, when: When) -> None:
        if not amount:
            return
        self.whole.add((kind, of), amount, when)
        for span in self.spans:
            overlap = min(span.stop, when[1]) - max(span.start, when[0])
            if overlap > 1e-9:
                span.add((kind, of), amount * overlap / (when[1] - when[0]), when)

    def flows(self, sample: FlowSample) -> None:
        """A group's RTT says how much lateness its packets can bear."""
        if len(known := sample.rtt_s[sample.rtt_s > 0]):
            when = max(0.0, sample.time - self.plan.sample), sample.time
            self._add("rtt", sample.group, float(known.mean()), when)
            self._add("rtts", sample.group, 1.0, when)

    def link(self, sample: LinkSample) -> None:
        if self.plan.clock == "virtual":
            return
        if sample.drops:
            self._drops.append(sample)
        if when := self._rises.rise(sample):
            self._add("raised", sample.direction, 1.0, when)

    def health(self, health: Health) -> None:
        agent, dilation = health.agent, self.plan.dilation
        when = self.reached.get(agent, 0.0), health.time
        self.reached[agent] = health.time
        for kind in _SUMMED:
            self._add(kind, agent, getattr(health, kind), when)
        self._add("stalled", agent, health.stalled / dilation, when)
        self._add("lateness", agent, health.lateness / dilation, when)
        self._add("limited", agent, health.buffer_limited * (when[1] - when[0]), when)
        for direction, (sent, allowed) in health.shapers.items():
            per_byte = (when[1] - when[0]) / allowed
            self._add("idle", direction, (allowed - sent) * per_byte, when)
            self.grain[direction] = max(self.grain[direction], self.plan.packet_size * per_byte)
        for group, error in health.rtt_errors.items():
            self._add("rtt error", (agent, group), error, when)
            self._add("rtt errors", (agent, group), 1.0, when)
        stall = health.longest / dilation, health.time
        self.longest[agent] = max(self.longest.get(agent, stall), stall)
        self._memory[agent] = max(self._memory[agent], health.memory)
        for direction, count in health.stall_drops.items():
            self._add("stall drops", direction, count, when)
        if agent.startswith("router") and self.plan.clock == "real":
            self._rises.stall(stall[0], when[0])
        if agent == "router" and self.plan.clock == "real":
            before, self._stolen = self._stolen, _stolen()
            self._stolen_lately = self._stolen - before
            self._add("stolen", None, self._stolen_lately, when)
            while self._drops:
                sample = self._drops.pop()
                self._add("drops", sample.direction, sample.drops, when)
        if health.stalled or health.unsent > 1 or health.overflows:
            self._find_cause(health)

    def _find_cause(self, health: Health) -> None:
        trouble = health.stalled or 0.01 * health.elapsed
        if health.cpu > BUSY * health.elapsed:
            self.blame["overload"] += trouble
        else:
            for cause, most in ("crowded", health.waited), ("stolen", self._stolen_lately):
                self.blame[cause] += min(trouble, most)
                trouble = max(0.0, trouble - most)
            self.blame["paused"] += trouble

    def to_json(self) -> dict[str, Any]:
        totals = self.whole.totals
        agents = {
            agent: {
                "cpu_share": totals["cpu", agent] / max(totals["elapsed", agent], 1e-9),
                "cpu_s": totals["cpu", agent],
                "packets": round(totals["packets", agent]),
                "longest_stall_s": self.longest[agent][0],
                "stalled_s": totals["stalled", agent],
                "mean_lateness_s": totals["lateness", agent] / max(totals["packets", agent], 1),
                "unsent": round(totals["unsent", agent]),
                "overflows": round(totals["overflows", agent]),
                "ignored": round(totals["ignored", agent]),
                "peak_memory_bytes": self._memory[agent],
            }
            for agent in self.reached
        }
        balance = self.balance._asdict() if self.balance else None
        return {"agents": agents, "steal_s": totals["stolen", None], "balance": balance}
