"""How the UDP agents hand their packets to the kernel, where a round has many of them.

Both savings need an NFQUEUE to be the first thing that a packet meets. The router agent then
holds each packet until its own moment, and the kernel cuts aggregates up as they enter the queue.
"""

from typing import NamedTuple

from agents.laws.base import Qdisc
from agents.laws.packet import PacketAqm
from testbed.network import demand
from testbed.network.backends import Backends
from testbed.network.demand import is_udp
from topologies.plan import Direction, Group, Plan

# Packets in a round. Fewer make too small a burst to be worth the longer loop of sending ahead.
BUSY = 8


class Sending(NamedTuple):
    ahead: bool  # whether a real round sends the packets of the coming tick, as a virtual one does
    aggregating: frozenset[int]  # groups whose flows share an address, and so can share a call
    long_rounds: bool = False  # whether real rounds may be further apart under load


def choose(plan: Plan, backends: list[Backends], *, inspected: bool, room: int) -> Sending:
    """Packets are `inspected` if a capture or a guest may see them. A socket holds `room`."""
    groups = {index: group for index, group in enumerate(plan.groups) if is_udp(group)}
    if not groups or not all(_held_first(plan, backends, group) for group in groups.values()):
        return Sending(False, frozenset())
    rates, tick = demand.group_rates(plan), demand.tick(plan)
    # An interface that takes aggregates would let TCP build them too.
    shared = {path[0] for g in plan.groups if not is_udp(g) for path in (g.route, g.back)}
    aggregating = frozenset(
        index
        for index, group in groups.items()
        if rates[index] * tick >= BUSY
        and not inspected
        and group.route[0] not in shared
        and not any(_tells_flows_apart(plan.directions[each]) for each in group.route)
    )
    ahead = plan.clock == "real" and demand.udp_rate(plan) * tick >= BUSY
    # Sent ahead, a round makes no burst at a link. It still makes one at the sockets.
    return Sending(ahead, aggregating, ahead and room >= 2 * demand.MOST_A_TICK)


def _held_first(plan: Plan, backends: list[Backends], group: Group) -> bool:
    for index in group.route:
        if any(backends[index]) or plan.directions[index & ~1].capture:
            return backends[index].held and not backends[index].netem
    return False


def _tells_flows_apart(link: Direction) -> bool:
    law = link.aqm
    return link.lanes > 1 or isinstance(law, PacketAqm | Qdisc) or bool(law and law.counts_flows)
