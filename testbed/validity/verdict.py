"""Did the machine keep up? The verdict on a run's evidence; docs/validity.md gives the rules."""

import os
from collections.abc import Iterator
from typing import NamedTuple

from testbed.network.backends import tolerance
from testbed.round_trip import idle_rtt
from testbed.validity.evidence import Evidence, Key, Span
from testbed.validity.remedies import remedy

SHARE = 0.01  # of a span's time, packets or capacity, beyond which its results are not trusted
BUFFER_LIMITED_SHARE = 0.05  # the receive window opens over a connection's first round trips
STALL_DROP_SHARE = 0.25  # of a link's drops
# Scenario seconds.
SHORTEST_SPAN = 2.0  # a shorter span is judged as if it were this long
NOTED_STALL, LONGEST_STALL = 0.01, 0.2  # past the second, senders time out
MEAN_LATENESS = 0.0005  # or SHARE of the shortest RTT, if that is more
MEAN_ROUND, ROUND_SHARE = 0.002, 0.05  # likewise, for a round of the UDP agents


class Verdict(NamedTuple):
    problems: list[str]
    notes: list[str]


def _finding(evidence: Evidence, span: Span, key: Key) -> str | None:
    plan, totals = evidence.plan, span.totals
    (kind, of), amount = key, totals[key]
    length = max(min(span.stop, max(evidence.reached.values())) - span.start, SHORTEST_SPAN)
    packets = max(totals["packets", of], 1.0)
    match kind:
        case "stalled" if amount > SHARE * length:
            return f"the {of} agent was stalled for {amount * 1e3:.0f} ms in all"
        case "lateness":
            rtt = min((plan.base_rtt(group) for group in plan.groups), default=0.0)
            mean = amount / packets
            if of.startswith("router") and mean > max(MEAN_LATENESS, SHARE * rtt):
                return f"packets left the delay line {mean * 1e3:.1f} ms late on average"
            if of.startswith("udp") and mean > max(MEAN_ROUND, ROUND_SHARE * rtt):
                return f"the senders' rounds took {mean * 1e3:.1f} ms, which lengthens their loop"
        case "unsent" if amount > max(SHARE * packets, 10):
            share = amount / (amount + packets)
            return f"the senders never sent {share:.0%} of what their laws allowed"
        case "overflows" if amount:
            return f"the {of} agent's sockets or queues overflowed and lost {amount:.0f} packets"
        case "idle":
            link = plan.directions[of]
            # Whole packets leave, so a link may be short by one or two with no fault.
            if amount > SHARE * length + 2 * evidence.grain[of]:
                share = amount / length
                return f'link "{link.name}" had a queue yet stayed {share:.1%} under its rate'
        case "stall drops" if amount > STALL_DROP_SHARE * totals["drops", of]:
            name = plan.directions[of].name
            return f'the bursts that followed stalls made link "{name}" drop {amount:.0f} packets'
        case "rtt errors":
            return _rtt_finding(evidence, span, of)
        case "raised":
            name = plan.directions[of].name
            return f'link "{name}" raised its capacity for the queue that a stall had left'
    return None


def _rtt_finding(evidence: Evidence, span: Span, of: tuple[str, int]) -> str | None:
    """Whether the agents' timing has put a group's mean RTT outside the rules of a link."""
    plan, totals, (agent, index) = evidence.plan, span.totals, of
    group = plan.groups[index]
    agents = [each for each in evidence.reached if ("rtt errors", (each, index)) in span.times]
    if not plan.base_rtt(group) or agent != min(agents):
        return None
    least = min(SHORTEST_SPAN, plan.duration) / plan.sample
    error = sum(
        totals["rtt error", (each, index)] / max(totals["rtt errors", (each, index)], least / 2)
        for each in agents
    )
    rtt = idle_rtt(plan, group, plan.directions)
    if count := totals["rtts", index]:
        rtt = totals["rtt", index] / count - error
    if abs(error) <= tolerance(rtt):
        return None
    return (
        f'the agents\' timing changed the RTT of flows "{group.name}" by {error * 1e3:.2f} ms, '
        f"where {tolerance(rtt) * 1e3:.2f} ms is allowed"
    )


def _cause(evidence: Evidence, kinds: set[str]) -> str:
    plan, totals, blame = evidence.plan, evidence.whole.totals, evidence.blame
    if plan.clock == "virtual":
        return "Nothing limits some flows: give their route a link with a rate."
    cause = max(blame, key=blame.__getitem__)
    ours = sum(amount for (kind, _), amount in totals.items() if kind == "cpu")
    again = remedy(plan, "add --retry 3")
    if kinds == {"rtt errors"}:
        return f"The RTT is too short for real time here: {remedy(plan, 'lengthen the delays')}."
    if not blame[cause] and "lateness" not in kinds:
        return f'The kernel ran its timers late: use shaper = "agent", or {again}.'
    if (
        cause == "overload"
        or ours > 0.75 * len(os.sched_getaffinity(0)) * totals["elapsed", "router"]
    ):
        lighter = remedy(plan, "use larger packets")
        return f"The packet rate is beyond this machine: {lighter}, or lower the rates."
    if cause == "crowded":
        return f"Other processes held the CPU: stop them, run as root, or {again}."
    if cause == "stolen":
        return f"The hypervisor took the CPU away (steal): use a quieter host, or {again}."
    return f"It was paused, by a signal, the kernel or the host: run again, or {again}."


def _during(span: Span, key: Key) -> str:
    return "From {:g} s to {:g} s".format(*span.times[key])


def _timing(evidence: Evidence) -> Verdict:
    found: dict[Key, str] = {}
    notes = []
    for span in evidence.spans:
        for key in list(span.times):
            if key not in found and (text := _finding(evidence, span, key)):
                found[key] = f"{_during(span, key)} {text}."
    for agent, (worst, time) in evidence.longest.items():
        text = f"Just before {time:g} s the {agent} agent stalled for {worst * 1e3:.0f} ms"
        if worst > LONGEST_STALL:
            found.setdefault(("stalled", agent), f"{text}.")
        elif worst > NOTED_STALL and not found:
            notes.append(f"{text}, too briefly to change a result.")
    problems = list(found.values())
    if problems:
        totals = evidence.whole.totals
        # Stolen time counts as an agent's own CPU time, so it can pass for overload.
        if (steal := totals["stolen", None] / max(totals["elapsed", "router"], 1.0)) > 5 * SHARE:
            problems.append(f"The hypervisor took {steal:.0%} of a core over the run (steal).")
        cause = _cause(evidence, {kind for kind, _ in found})
        return Verdict([f"{problems[0]} {cause}", *problems[1:]], [])
    return Verdict([], notes)


def _other_problems(evidence: Evidence) -> Iterator[str]:
    whole, key = evidence.whole, ("limited", "tcp")
    if whole.totals[key] > BUFFER_LIMITED_SHARE * max(
        evidence.reached.get("tcp", 0), SHORTEST_SPAN
    ):
        yield (
            f"{_during(whole, key)} socket buffers held back a TCP flow; lower its rate or RTT, "
            "or raise the host's net.ipv4.tcp_mem."
        )
    if balance := evidence.balance:
        # A surplus is no loss: the kernel counts a packet that it splits later as one sent.
        missing = balance.sent - balance.delivered - balance.dropped - balance.in_flight
        overflowed = sum(
            amount for (kind, _), amount in whole.totals.items() if kind == "overflows"
        )
        if missing > balance.uncertain and not overflowed:
            yield (
                f"{missing} of {balance.sent} packets were neither delivered, dropped by a link "
                "nor in flight at the end; the kernel lost them. Raise "
                "net.core.netdev_max_backlog, or lower the rates."
            )


def _other_notes(evidence: Evidence) -> Iterator[str]:
    whole = evidence.whole
    for index, group in enumerate(evidence.plan.groups if evidence.balance else ()):
        finite = len(group.arrivals.times) if group.arrivals else group.count * bool(group.size)
        if left := finite - evidence.completed[index]:
            yield (
                f'{left} of the {finite} flows of "{group.name}" did not complete, so they are '
                "not in its completion time."
            )
    for kind, agent in whole.times:
        if kind == "ignored":
            count = whole.totals[kind, agent]
            yield f"The {agent} agent ignored {count:.0f} stray or repeated packets."
        if kind == "waiting_flows":
            yield (
                f"{_during(whole, (kind, agent))} some arrivals waited for a free slot, which is "
                "part of their completion time; raise the group's count."
            )


def judge(evidence: Evidence) -> Verdict:
    """The run is valid if there are no problems."""
    problems, notes = _timing(evidence)
    return Verdict([*problems, *_other_problems(evidence)], [*notes, *_other_notes(evidence)])
