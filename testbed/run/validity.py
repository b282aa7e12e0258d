"""Did the machine keep up? The verdict, from the agents' own evidence. See docs/validity.md."""

import os
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from agents.records import Health, LinkSample
from testbed.run.protocol import Balance
from topologies.plan import Plan

SHARE = 0.01  # of a span's time, packets or capacity, beyond which its results are not trusted
SHORTEST_SPAN = 2.0  # scenario seconds; a shorter span is judged as if it were this long
LONGEST_STALL = 0.2  # scenario seconds; from here senders time out
MEAN_LATENESS, LATENESS_OF_RTT = 0.0005, 0.01  # scenario seconds on a link, or this share of RTT
NOTED_STALL = 0.01
BUSY = 0.85


class Verdict(NamedTuple):
    valid: bool
    problems: list[str]
    notes: list[str]
    evidence: dict[str, Any]


@dataclass
class Span:
    """The evidence of a stretch of time over which some result is taken."""

    start: float
    stop: float
    totals: dict[tuple[str, Any], float] = field(default_factory=lambda: defaultdict(float))
    times: dict[tuple[str, Any], tuple[float, float]] = field(default_factory=dict)

    def add(self, key: tuple[str, Any], amount: float, when: tuple[float, float]) -> None:
        self.totals[key] += amount
        if amount > 0:
            self.times[key] = self.times.get(key, when)[0], when[1]


def _stolen() -> float:
    """Seconds that the hypervisor has kept from this machine's processors."""
    with Path("/proc/stat").open() as stat:
        return int(stat.readline().split()[8]) / os.sysconf("SC_CLK_TCK")


class Judge:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        edges = {(phase.start, phase.stop) for phase in plan.phases}
        edges |= {((start + stop) / 2, stop) for start, stop in edges}
        edges |= {each.during for each in plan.expectations if each.during}
        self._spans = [Span(*pair) for pair in sorted(edges, key=lambda pair: pair[0] - pair[1])]
        self._whole = Span(0.0, plan.duration)
        self._since: dict[str, float] = defaultdict(float)
        self._peaks: dict[tuple[str, str], tuple[float, float]] = defaultdict(lambda: (0.0, 0.0))
        self._stolen = _stolen()
        self._blame: Counter[str] = Counter()
        self._last_stall = -float("inf")
        self._drops: list[LinkSample] = []
        self.balance: Balance | None = None

    def _add(self, kind: str, of: Any, amount: float, when: tuple[float, float]) -> None:
        if not amount:
            return
        self._whole.add((kind, of), amount, when)
        for span in self._spans:
            overlap = min(span.stop, when[1]) - max(span.start, when[0])
            if overlap > 1e-9:
                span.add((kind, of), amount * overlap / (when[1] - when[0]), when)

    def link(self, sample: LinkSample) -> None:
        if sample.drops:
            self._drops.append(sample)

    def health(self, health: Health) -> None:
        agent, dilation = health.agent, self._plan.dilation
        when = self._since[agent], health.time
        self._since[agent] = health.time
        for kind in (
            "elapsed",
            "cpu",
            "packets",
            "unsent",
            "overflows",
            "ignored",
            "waiting_flows",
        ):
            self._add(kind, agent, getattr(health, kind), when)
        self._add("stalled", agent, health.stalled / dilation, when)
        self._add("lateness", agent, health.lateness / dilation, when)
        self._add("limited", agent, health.buffer_limited * (when[1] - when[0]), when)
        for direction, (sent, allowed) in health.shapers.items():
            self._add("idle", direction, (1 - sent / allowed) * (when[1] - when[0]), when)
        for kind, value in ("longest", health.longest / dilation), ("memory", health.memory):
            self._peaks[kind, agent] = max(self._peaks[kind, agent], (value, health.time))
        if health.stalled:
            self._last_stall = health.time
        if agent == "router":
            before, self._stolen = self._stolen, _stolen()
            self._add("stolen", None, self._stolen - before, when)
            self._count_drops(when)
        if health.stalled or health.unsent > 1 or health.overflows:
            self._find_cause(health)

    def _count_drops(self, when: tuple[float, float]) -> None:
        """What a stall held back arrives in one burst, which may overflow a buffer."""
        for sample in self._drops:
            self._add("drops", sample.direction, sample.drops, when)
            if self._last_stall >= when[0]:
                self._add("stall drops", sample.direction, sample.drops, when)
        self._drops = []

    def _find_cause(self, health: Health) -> None:
        trouble = health.stalled or 0.01 * health.elapsed
        if health.cpu > BUSY * health.elapsed:
            self._blame["overload"] += trouble
        else:
            self._blame["crowded"] += min(trouble, health.waited)
            self._blame["paused"] += max(0.0, trouble - health.waited)

    def _cause(self) -> str:
        totals = self._whole.totals
        cause = max(self._blame, key=self._blame.__getitem__, default="overload")
        ours = sum(amount for (kind, _), amount in totals.items() if kind == "cpu")
        cores = len(os.sched_getaffinity(0))
        more = f"raise dilation (try --set dilation={2 * self._plan.dilation:g})"
        if cause == "overload" or ours > 0.75 * cores * totals["elapsed", "router"]:
            return f"The packet rate is beyond this machine: {more}, or lower the rates."
        if cause == "crowded":
            return f"Other processes held the CPU: stop them, run as root, or {more}."
        if totals["stolen", None] > self._blame["paused"] / 4:
            return f"The hypervisor took the CPU away (steal): use a quieter host, or {more}."
        return f"It was paused, by a signal, the kernel or the host: run again, or {more}."

    def _findings(self, span: Span) -> dict[tuple[str, Any], str]:
        plan, totals, found = self._plan, span.totals, {}
        length = max(min(span.stop, self._since["router"]) - span.start, SHORTEST_SPAN)
        rtt = min((plan.base_rtt(group) for group in plan.groups), default=0.0)
        for key, amount in list(totals.items()):
            kind, of = key
            packets = max(totals["packets", of], 1.0)
            if kind == "stalled" and amount > SHARE * length:
                found[key] = f"the {of} agent was stalled for {amount * 1e3:.0f} ms in all"
            elif kind == "lateness" and amount / packets > max(
                MEAN_LATENESS, LATENESS_OF_RTT * rtt
            ):
                found[key] = (
                    f"packets left the delay line {amount / packets * 1e3:.1f} ms late on average"
                )
            elif kind == "unsent" and amount > max(SHARE * packets, 10):
                share = amount / (amount + packets)
                found[key] = f"the senders never sent {share:.0%} of what their laws allowed"
            elif kind == "overflows":
                found[key] = (
                    f"the {of} agent's sockets or queues overflowed and lost {amount:.0f} packets"
                )
            elif kind == "idle" and amount > SHARE * length + self._packet_time(of):
                name, share = plan.directions[of].name, amount / length
                found[key] = f'link "{name}" had a queue yet stayed {share:.1%} under its rate'
            elif kind == "stall drops" and amount > max(
                SHARE * totals["packets", "router"] / 10, 0.9 * totals["drops", of]
            ):
                found[key] = (
                    f'link "{plan.directions[of].name}" dropped {amount:.0f} packets, only after stalls'
                )
        return found

    def _packet_time(self, direction: int) -> float:
        """Whole packets leave, so a sample may be short by one or two without any fault."""
        return 2 * self._plan.packet_bits / (self._plan.directions[direction].rate or 1.0)

    def verdict(self) -> Verdict:
        found: dict[tuple[str, Any], str] = {}
        notes, problems = [], []
        for span in self._spans:
            for key, text in self._findings(span).items():
                start, stop = span.times[key]
                found.setdefault(key, f"From {start:g} s to {stop:g} s {text}.")
        for (kind, agent), (worst, time) in self._peaks.items():
            text = f"Just before {time:g} s the {agent} agent stalled for {worst * 1e3:.0f} ms"
            if kind == "longest" and ("stalled", agent) not in found:
                if worst > LONGEST_STALL:
                    found["stalled", agent] = f"{text}."
                elif worst > NOTED_STALL:
                    notes.append(f"{text}, too briefly to change a result.")
        if found:
            problems = list(found.values())
            problems[0] += f" {self._cause()}"
        totals, times = self._whole.totals, self._whole.times
        if totals["limited", "tcp"] > 5 * SHARE * self._plan.duration:
            problems.append(
                "From {:g} s to {:g} s socket buffers held back a TCP flow; lower its rate or RTT, "
                "or raise the host's net.ipv4.tcp_mem.".format(*times["limited", "tcp"])
            )
        for (kind, agent), amount in totals.items():
            if kind == "ignored" and amount:
                notes.append(f"The {agent} agent ignored {amount:.0f} stray or repeated packets.")
            if kind == "waiting_flows" and amount:
                notes.append(
                    "From {:g} s to {:g} s some arrivals waited for a free slot, which is part of "
                    "their completion time; raise the group's count.".format(*times[kind, agent])
                )
        if self.balance and not found and (missing := _missing(self.balance)):
            problems.append(
                f"{missing} of {self.balance.sent} packets were neither delivered, dropped by a link "
                "nor in flight at the end; the kernel lost them. Raise net.core.netdev_max_backlog, "
                "or raise dilation."
            )
        return Verdict(not problems, problems, notes, self._evidence())

    def _evidence(self) -> dict[str, Any]:
        totals = self._whole.totals
        agents = {
            agent: {
                "cpu_share": totals["cpu", agent] / max(totals["elapsed", agent], 1e-9),
                "packets": round(totals["packets", agent]),
                "longest_stall_s": self._peaks["longest", agent][0],
                "stalled_s": totals["stalled", agent],
                "mean_lateness_s": totals["lateness", agent] / max(totals["packets", agent], 1),
                "unsent": round(totals["unsent", agent]),
                "overflows": round(totals["overflows", agent]),
                "ignored": round(totals["ignored", agent]),
                "peak_memory_bytes": self._peaks["memory", agent][0],
            }
            for agent, reached in self._since.items()
            if reached
        }
        balance = self.balance._asdict() if self.balance else None
        return {"agents": agents, "steal_s": totals["stolen", None], "balance": balance}


def _missing(balance: Balance) -> int:
    missing = abs(balance.sent - balance.delivered - balance.dropped - balance.in_flight)
    return missing if missing > balance.uncertain else 0
