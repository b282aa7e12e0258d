"""Who does each direction's work, the kernel or the router agent, and what a forced choice costs.

The agent keeps every rule of docs/links.md. tc and netem get the work that they can do as well.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

from agents.laws.base import Qdisc
from agents.laws.command import Command
from agents.laws.packet import PacketAqm
from testbed.network import demand
from topologies.plan import Direction, Plan
from topologies.units import format_time

RTT_ERROR, RTT_SHARE = 0.0001, 0.05  # a mean RTT may be off by the larger of these
ACK = 100  # bytes; a larger one covers many packets, and is small beside them
NEGLIGIBLE = 0.005  # of an RTT
# Real seconds and packets/s.
LEAST_BUCKET, USUAL_BUCKET, FAST_BUCKET = 0.00025, 0.001, 0.003
FAST_HTB = 20_000
NETEM_LATENESS = 0.0002  # of a round trip, from its timers; no agent can see it
NETEM_MOST_JITTER = 2.147


class Backends(NamedTuple):
    """Of one direction."""

    shaper: Literal["htb", "agent"] | None = None
    netem: bool = False
    agent_delays: bool = False
    agent_loses: bool = False
    held: bool = False  # whether its packets wait in NFQUEUE
    bucket: float = 0.0  # real seconds of an htb's rate that may leave at once
    light: bool = False  # whether that htb never holds a queue, and needs little care

    @property
    def delay(self) -> str | None:
        return "netem" if self.netem else "nfqueue" if self.agent_delays else None


class Profile(NamedTuple):
    """A direction as it starts and after each of its events, and the least RTT that crosses it."""

    states: list[Direction]
    rtt: float  # 0 if no path through it has a delay
    largest: int  # bytes of a packet that may cross it
    light: bool  # whether it carries only ACKs, and is as fast as the way of their data

    @property
    def start(self) -> Direction:
        return self.states[0]

    def ever(self, key: str) -> bool:
        return any(getattr(state, key) for state in self.states)

    @property
    def goes_down(self) -> bool:
        return not all(state.up for state in self.states)


def tolerance(rtt: float) -> float:
    return max(RTT_ERROR, RTT_SHARE * rtt)


def choose(plan: Plan, *, has_netem: bool, guests: bool = False) -> list[Backends]:
    """`guests` may send anything anywhere."""
    known = profiles(plan)
    if guests:
        known = [profile._replace(largest=plan.packet_size, light=False) for profile in known]
    chosen = [_choose(plan, profile, has_netem) for profile in known]
    if plan.delay_backend == "auto" and demand.udp_rate(plan) / plan.dilation >= demand.HEAVY:
        # Packets that go to the agent anyway are far cheaper if it comes first; see `sending`.
        for group in filter(demand.is_udp, plan.groups):
            held = (step for step, index in enumerate(group.route, 1) if chosen[index].held)
            for index in group.route[: next(held, 0)]:
                chosen[index] = _choose(plan, known[index], False)
    return chosen


def warnings(plan: Plan) -> list[str]:
    """Where a back end that the scenario forces cannot keep the rules, and by how much."""
    found: dict[tuple[int, str], str] = {}
    for index, profile in enumerate(profiles(plan)):
        link = profile.start
        if link.rate and (link.shaper == "htb" or isinstance(link.aqm, Qdisc)):
            fix = 'use shaper = "auto"' if link.shaper == "htb" else "use an agent's queue law"
            for fault in _htb_faults(plan, profile):
                found.setdefault((index // 2, fault), f'link "{link.name}": {fault}; {fix}')
        if plan.delay_backend == "netem" and _impaired(profile):
            for fault in _netem_faults(plan, profile):
                text = f'link "{link.name}": {fault}; use delay_backend = "auto"'
                found.setdefault((index // 2, fault), text)
    return list(found.values())


def profiles(plan: Plan) -> list[Profile]:
    states = [[direction] for direction in plan.directions]
    for event in plan.events:
        states[event.direction].append(replace(states[event.direction][-1], **event.changes))
    delays = [min(state.delay for state in each) for each in states]
    sending = [min(state.transmission(plan.packet_size) for state in each) for each in states]
    rtts = defaultdict(list)
    loaded = {index for group in plan.groups for index in group.route}
    for group in plan.groups:
        delay = sum(delays[index] for index in group.route + group.back)
        rtt = delay and delay + sum(sending[index] for index in group.route)
        for index in group.route + group.back:
            rtts[index].append(rtt)
        if isinstance(group.law, Command):
            loaded.update(group.back)
    only_acks = [bool(rtts[i]) and i not in loaded for i in range(len(states))]
    rates = [[state.rate or math.inf for state in each] for each in states]
    return [
        Profile(
            each,
            min(filter(None, rtts[i] or [delays[i] + delays[i ^ 1]]), default=0.0),
            ACK if only_acks[i] else plan.packet_size,
            only_acks[i] and min(rates[i]) >= max(rates[i ^ 1]),
        )
        for i, each in enumerate(states)
    ]


def _choose(plan: Plan, profile: Profile, has_netem: bool) -> Backends:
    link = profile.start
    netem = has_netem and _impaired(profile) and plan.clock == "real" and not link.delay_trace
    if plan.delay_backend != "netem":
        netem = netem and not link.policer and not any(_netem_faults(plan, profile))
    delays = profile.ever("delay") and not netem
    loses = bool(link.loss_model) or (profile.ever("loss") and not netem)
    has_law = link.capacity or (link.aqm and not isinstance(link.aqm, Qdisc))
    held = bool(delays or loses or has_law or link.policer or (profile.goes_down and not netem))
    if not link.rate:
        return Backends(None, netem, delays, loses, held)
    # htb leaves out the time that a packet takes on an idle link, so the agent must add it.
    slowest = max(state.transmission(profile.largest) for state in profile.states)
    held |= slowest > max(NEGLIGIBLE * profile.rtt, RTT_ERROR / 10)
    # Without netem the agent is at work anyway, and costs less than an htb that holds a queue.
    if _uses_htb(plan, profile, alone=not held and (has_netem or profile.light)):
        bucket = _bucket(plan, profile)
        return Backends("htb", netem, delays, loses, held, bucket, profile.light and not held)
    return Backends("agent", netem, delays, loses, True)


def _uses_htb(plan: Plan, profile: Profile, *, alone: bool) -> bool:
    """`alone`: htb would spare the direction's packets their trip to the agent."""
    link = profile.start
    if (
        link.shaper == "agent"
        or link.access_of
        or plan.clock == "virtual"
        or isinstance(link.aqm, PacketAqm)
    ):
        return False
    if link.shaper == "htb" or isinstance(link.aqm, Qdisc):
        return True
    return bool(link.capacity or alone) and not any(_htb_faults(plan, profile))


def _impaired(profile: Profile) -> bool:
    return profile.ever("delay") or profile.ever("loss") or profile.goes_down


def _packet_rate(plan: Plan, profile: Profile) -> float:
    fastest = max(state.rate or 0.0 for state in profile.states)
    return fastest / plan.packet_bits / plan.dilation


def _bucket(plan: Plan, profile: Profile) -> float:
    if _packet_rate(plan, profile) > FAST_HTB:
        return FAST_BUCKET  # a backlogged htb arms a timer for each packet, and they come late
    wanted = RTT_SHARE / 2 * profile.rtt * plan.dilation or USUAL_BUCKET
    return min(max(wanted, LEAST_BUCKET), USUAL_BUCKET)


def _htb_faults(plan: Plan, profile: Profile) -> Iterator[str]:
    if plan.clock == "virtual":
        yield "htb cannot follow the virtual clock, so the agent shapes in its place"
        return
    if isinstance(law := profile.start.aqm, PacketAqm):
        yield f"htb cannot show {law.name} each packet, so the agent shapes in its place"
        return
    hidden = _bucket(plan, profile) / plan.dilation
    if (rate := _packet_rate(plan, profile)) > FAST_HTB:
        yield (
            f"at {rate:,.0f} packets/s htb's timers may overload the machine, and it hides up to "
            f"{format_time(hidden)} of queueing delay"
        )
    elif profile.rtt and hidden > tolerance(profile.rtt):
        yield (
            f"htb hides up to {format_time(hidden)} of queueing delay, in an RTT of "
            f"{format_time(profile.rtt)}"
        )


def _netem_faults(plan: Plan, profile: Profile) -> Iterator[str]:
    link = profile.start
    if plan.clock == "virtual" or link.delay_trace:
        what = "a delay trace" if link.delay_trace else "the virtual clock"
        yield f"netem cannot follow {what}, so the agent delays in its place"
        return
    if link.jitter and not link.reorder:
        yield (
            "netem keeps packets in order by holding them back, which adds up to "
            f"{format_time(link.jitter)} to the mean delay"
        )
    if link.jitter * plan.dilation > NETEM_MOST_JITTER:
        most = format_time(NETEM_MOST_JITTER / plan.dilation)
        yield f"netem cuts a jitter of {format_time(link.jitter)} to {most}"
    if profile.goes_down and (delay := max(state.delay + state.jitter for state in profile.states)):
        yield f"netem goes on delivering for up to {format_time(delay)} after the link goes down"
    if profile.rtt and NETEM_LATENESS / plan.dilation > tolerance(profile.rtt):
        yield (
            f"netem's timers may add {format_time(NETEM_LATENESS / plan.dilation)} to an RTT of "
            f"{format_time(profile.rtt)}"
        )
