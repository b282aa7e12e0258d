"""pyroute2's encoding of a request to the kernel's routing socket."""

from typing import Any

from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl.fibmsg import fibmsg
from pyroute2.netlink.rtnl.ifaddrmsg import ifaddrmsg
from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg
from pyroute2.netlink.rtnl.ndmsg import ndmsg
from pyroute2.netlink.rtnl.rtmsg import rtmsg
from pyroute2.netlink.rtnl.tcmsg import tcmsg

from agents.io import netlink

_KINDS = {
    "link": (ifinfmsg, rtnl.RTM_NEWLINK),
    "address": (ifaddrmsg, rtnl.RTM_NEWADDR),
    "neighbour": (ndmsg, rtnl.RTM_NEWNEIGH),
    "route": (rtmsg, rtnl.RTM_NEWROUTE),
    "rule": (fibmsg, rtnl.RTM_NEWRULE),
    "qdisc": (tcmsg, rtnl.RTM_NEWQDISC),
}


def encoded(what: str, create: bool, fields: dict[str, Any]) -> bytes:
    kind, number = _KINDS[what]
    message = kind()
    message.update(fields)
    message["header"].update(
        type=number, flags=netlink.REQUEST | netlink.ACK | netlink.CREATE * create
    )
    message.encode()
    return bytes(message.data)
