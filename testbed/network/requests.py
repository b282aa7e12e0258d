"""Requests to the kernel's routing socket, which pyroute2 encodes.

Its own calls check, convert and await each one, which takes four times as long as the encoding.
That in turn takes far longer than the kernel does, so like requests share one encoded form.
"""

import socket
import sys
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
# What a form leaves blank.
_NUMBERS = {"index", "ifindex", "IFLA_NET_NS_FD", "RTA_OIF", "RTA_TABLE", "FRA_TABLE"}
_NAMES = {"IFLA_IFNAME", "FRA_IIFNAME"}
_VARYING = _NUMBERS | _NAMES | {"RTA_DST", "RTA_PREFSRC", "IFA_LOCAL", "IFA_ADDRESS"}
_forms: dict[str, tuple[bytes, list[int]] | None] = {}  # with each blank's place, if that is clear


def attrs(prefix: str, **values: Any) -> dict[str, Any]:
    return {"attrs": [[f"{prefix}_{name.upper()}", value] for name, value in values.items()]}


def request(sock: socket.socket, what: str, *, create: bool = True, **fields: Any) -> None:
    """Create something in the socket's namespace, or change what is there."""
    netlink.ask(sock, filled_in(what, create, fields))


def encoded(what: str, create: bool, fields: dict[str, Any]) -> bytes:
    kind, number = _KINDS[what]
    message = kind()
    message.update(fields)
    message["header"].update(
        type=number, flags=netlink.REQUEST | netlink.ACK | netlink.CREATE * create
    )
    message.encode()
    return bytes(message.data)


def filled_in(what: str, create: bool, fields: dict[str, Any]) -> bytes:
    """The same as `encoded`, from the form of all the requests that differ only in their blanks."""
    blanks: dict[bytes, bytes] = {}
    form = _blanked("", fields, blanks)
    key = repr((what, create, form))
    if key not in _forms:
        data = encoded(what, create, form)
        clear = all(data.count(blank) == 1 for blank in blanks)
        _forms[key] = (data, [data.index(blank) for blank in blanks]) if clear else None
    if not (known := _forms[key]):
        return encoded(what, create, fields)
    message = bytearray(known[0])
    for start, value in zip(known[1], blanks.values(), strict=True):
        message[start : start + len(value)] = value
    return bytes(message)


def _blanked(name: str, value: Any, blanks: dict[bytes, bytes]) -> Any:
    """Put in a stand-in for each value that varies, and note the bytes of both."""
    if isinstance(value, dict):
        return {key: _blanked(key, each, blanks) for key, each in value.items()}
    if name == "attrs":
        return [[key, _blanked(key, each, blanks)] for key, each in value]
    if name not in _VARYING:
        return value
    letter = bytes([ord("Q") + len(blanks)])
    if name in _NUMBERS:
        blanks[letter * 4] = value.to_bytes(4, sys.byteorder)
        return int.from_bytes(letter * 4)
    if name in _NAMES:
        blanks[letter * len(value)] = value.encode()
        return letter.decode() * len(value)
    family = socket.AF_INET6 if ":" in value else socket.AF_INET
    packed = socket.inet_pton(family, value)
    blanks[letter * len(packed)] = packed
    return socket.inet_ntop(family, letter * len(packed))
