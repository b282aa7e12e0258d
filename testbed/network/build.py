"""Builds a plan's network. Nothing needs removing: it goes when its descriptors are closed."""

import asyncio
import errno
import socket
from pathlib import Path
from typing import NamedTuple

from pyroute2 import AsyncIPRoute, NetlinkError
from pyroute2.netlink.rtnl import RTM_NEWLINK
from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg

from agents.io import namespace, netlink
from agents.io.tc import Device
from testbed.errors import MachineLacks
from testbed.network import routes, system
from testbed.network.layout import NODE_MAC, WIRE_MAC, Layout, node_index, wire_index, wire_name
from testbed.network.requests import attrs, create
from testbed.network.shaping import add_shaper
from topologies.plan import Plan

_LOOPBACK, _LOCAL_TABLE, _FIRST_TABLE = 1, 255, 1000
_ONLINK, _PERMANENT, _NO_DAD, _FEATURE_ECN = 4, 0x80, 2, 1
_QUIET_UP = {"flags": 1, "change": 0x1001}  # up, and without multicast
_BUFFER_LIMIT = 1 << 29

# A new namespace inherits some of these from the host, so none is left to chance.
_BEFORE_INTERFACES: dict[str, object] = {
    "ipv4/conf/all/rp_filter": 0,
    "ipv4/conf/default/rp_filter": 0,
    "ipv4/conf/default/accept_local": 1,  # spares a reverse lookup for each packet
    "ipv4/conf/all/send_redirects": 0,
    "ipv4/conf/default/send_redirects": 0,
    "ipv4/ip_forward": 1,
    "ipv6/conf/default/addr_gen_mode": 1,  # no link-local addresses, and so no chatter
}
_NODE: dict[str, object] = {
    "ipv4/ip_default_ttl": 255,
    "ipv6/conf/default/hop_limit": 255,
    "ipv4/tcp_ecn": 2,  # when the route, or the other side, asks
    "ipv4/tcp_ecn_fallback": 0,
    "ipv4/tcp_no_metrics_save": 1,
    "ipv4/tcp_rmem": f"4096 {1 << 24} {_BUFFER_LIMIT}",
    "ipv4/tcp_wmem": f"4096 {1 << 20} {_BUFFER_LIMIT}",
}


class Tally(NamedTuple):
    sent: int
    delivered: int
    dropped: int
    waiting: int


class Network:
    """The present namespace becomes the wire; it must be a new one.

    With `for_flows`, routes are those of the plan's groups; otherwise every node reaches the rest.
    """

    def __init__(self, plan: Plan, *, for_flows: bool = True) -> None:
        if not system.namespace_is_new():
            raise RuntimeError("a network is only ever built in a namespace of its own")
        self.plan, self.layout = plan, Layout(plan)
        self.nodes: dict[str, int] = {}
        self.shapers: dict[int, Device] = {}
        self.netems: dict[int, Device] = {}
        self._family = socket.AF_INET6 if plan.ipv6 else socket.AF_INET
        tables = (routes.for_groups if for_flows else routes.for_nodes)(plan, self.layout)
        try:
            asyncio.run(self._build(tables))
        except (OSError, NetlinkError) as error:
            raise MachineLacks(
                f"the kernel could not build the network ({error}); it needs veth, htb, u32 and "
                "policy routing, and room for a namespace a node. Run: fluidbed doctor"
            ) from error
        self.delay_backend = self._add_netems()

    async def _build(self, tables: dict[str, routes.Table]) -> None:
        plan = self.plan
        settings = _BEFORE_INTERFACES | {"ipv6/conf/default/disable_ipv6": int(not plan.ipv6)}
        system.configure(settings)
        for node in plan.nodes:
            self.nodes[node] = namespace.create()
            with namespace.entered(self.nodes[node]):
                system.configure(settings | _NODE)
        async with AsyncIPRoute(groups=0) as wire:
            await wire.link("set", index=_LOOPBACK, state="up")
            for index in range(len(plan.directions)):
                await self._add_veth(wire, index)
            for node, descriptor in self.nodes.items():
                with namespace.entered(descriptor):
                    async with AsyncIPRoute(groups=0) as route:
                        await self._set_up_node(route, node, tables.get(node, routes.Table()))
            await self._set_up_wire(wire)

    async def _add_veth(self, wire: AsyncIPRoute, index: int) -> None:
        # gso_max_segs keeps TCP from building packets that only the last moment would split.
        alike = {"mtu": self.plan.packet_size, "gso_max_segs": 1}
        node = self.nodes[self.plan.directions[index].source]
        name = self.layout.interfaces[index]
        peer = attrs("IFLA", ifname=name, address=NODE_MAC, net_ns_fd=node, **alike)
        data = attrs("VETH_INFO", peer={"index": node_index(index), "attrs": peer})
        info = {"attrs": attrs("IFLA_INFO", kind="veth", data={"attrs": data})}
        own = attrs("IFLA", ifname=wire_name(index), address=WIRE_MAC, linkinfo=info, **alike)
        await create(wire, ifinfmsg(), RTM_NEWLINK, index=wire_index(index), attrs=own, **_QUIET_UP)

    async def _add_neighbour(self, route: AsyncIPRoute, interface: int, mac: str) -> None:
        gateway = self.layout.gateway
        await route.neigh(
            "add", family=self._family, ifindex=interface, dst=gateway, lladdr=mac, state=_PERMANENT
        )

    async def _set_up_node(self, route: AsyncIPRoute, node: str, table: routes.Table) -> None:
        layout = self.layout
        system.disable_offloads([layout.interfaces[index] for index in layout.ports[node]])
        await route.link("set", index=_LOOPBACK, state="up")
        for index in layout.ports[node]:
            await route.link("set", index=node_index(index), **_QUIET_UP)
            await self._add_neighbour(route, node_index(index), WIRE_MAC)
        for address in table.addresses:
            text = layout.text(address)
            await route.addr("add", index=_LOOPBACK, address=text, prefixlen=layout.length(), flags=_NO_DAD)
        for entry in table.routes:
            keys: dict[str, object] = {"dst": f"{layout.text(entry.first)}/{layout.length(entry.bits)}"}
            if entry.direction is None:
                keys |= {"type": "local", "table": _LOCAL_TABLE, "scope": "host", "oif": _LOOPBACK}
            else:
                keys |= {"gateway": layout.gateway, "oif": node_index(entry.direction), "flags": _ONLINK}
            if entry.source:
                keys["prefsrc"] = layout.text(entry.source)
            if entry.ecn:
                keys["metrics"] = {"features": _FEATURE_ECN}
            await route.route("add", family=self._family, **keys)
        system.configure({"ipv6/conf/all/forwarding": 1})

    async def _set_up_wire(self, wire: AsyncIPRoute) -> None:
        plan, layout = self.plan, self.layout
        system.disable_offloads([wire_name(index) for index in range(len(plan.directions))])
        system.configure({"ipv6/conf/all/forwarding": 1})
        control = netlink.connect(socket.NETLINK_ROUTE)
        firsts = {g.name: own.first for g, own in zip(plan.groups, layout.groups, strict=True)}
        for index, way in enumerate(plan.directions):
            out, table = wire_index(index ^ 1), _FIRST_TABLE + index
            await self._add_neighbour(wire, out, NODE_MAC)
            await wire.route(
                "add", family=self._family, table=table, oif=out, gateway=layout.gateway, flags=_ONLINK
            )
            await wire.rule("add", family=self._family, priority=1, iifname=wire_name(index), table=table)
            if way.rate and way.shaper == "htb":
                self.shapers[index] = Device(control, out)
                first = firsts[way.access_of] if way.access_of else None
                await add_shaper(wire, self.shapers[index], plan, index, first)

    def impaired(self, index: int) -> bool:
        """Whether a direction ever delays or loses packets."""
        way = self.plan.directions[index]
        changes = (event.changes for event in self.plan.events if event.direction == index)
        later = any(set(change) - {"rate"} for change in changes)
        return bool(way.delay or way.jitter or way.loss or not way.up or later)

    def _add_netems(self) -> str:
        """netem goes on the node's own interface, where it frees the sender's socket at once."""
        if self.plan.delay_backend == "nfqueue":
            return "nfqueue"
        controls: dict[str, socket.socket] = {}
        for index, way in enumerate(self.plan.directions):
            if not self.impaired(index):
                continue
            if way.source not in controls:
                with namespace.entered(self.nodes[way.source]):
                    controls[way.source] = netlink.connect(socket.NETLINK_ROUTE)
            device = Device(controls[way.source], node_index(index))
            try:
                device.impair(0, 0, 0, False)
            except OSError as error:
                if error.errno != errno.ENOENT:
                    raise
                if self.plan.delay_backend == "auto":
                    return "nfqueue"
                raise MachineLacks(
                    'this kernel has no netem; set delay_backend = "auto" or "nfqueue", '
                    "or use a distribution's kernel, as in the Vagrant VM"
                ) from error
            self.netems[index] = device
        return "netem" if self.netems else "none"

    def tally(self) -> Tally:
        """The kernel's count of packets that nodes sent and took, and that qdiscs dropped and hold."""
        sent = delivered = 0
        for descriptor in self.nodes.values():
            with namespace.entered(descriptor):
                received, transmitted, forwarded = _node_counts(self.plan.ipv6)
            sent += transmitted - forwarded
            delivered += received - forwarded
        netems = [device.counters() for device in self.netems.values()]
        sent += sum(each.drops + each.packets for each in netems)
        queues = netems + [device.counters() for device in self.shapers.values()]
        return Tally(sent, delivered, sum(q.drops for q in queues), sum(q.packets for q in queues))


def _node_counts(ipv6: bool) -> tuple[int, int, int]:
    net = Path("/proc/thread-self/net")
    rows = [line.replace(":", " ").split() for line in (net / "dev").read_text().splitlines()]
    rows = [row for row in rows if row[0].startswith("eth")]
    if ipv6:
        counters = dict(line.split() for line in (net / "snmp6").read_text().splitlines())
        forwarded = counters["Ip6OutForwDatagrams"]
    else:
        names, values = (line.split() for line in (net / "snmp").read_text().splitlines()[:2])
        forwarded = values[names.index("ForwDatagrams")]
    received = sum(int(row[2]) for row in rows)
    return received, sum(int(row[10]) + int(row[12]) for row in rows), int(forwarded)
