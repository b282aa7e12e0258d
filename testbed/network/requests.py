"""Requests to the kernel's routing socket, which pyroute2 encodes.

Its own calls check, convert and await each one, which takes four times as long as the encoding.
That in turn takes far longer than the kernel does, so like requests share one encoded form.
"""

import socket
import sys
from collections.abc import Callable
from typing import Any

from agents.io import netlink

Encode = Callable[[str, bool, dict[str, Any]], bytes]  # as `encoding.encoded`

# What a form leaves blank.
_NUMBERS = {"index", "ifindex", "IFLA_NET_NS_FD", "RTA_OIF", "RTA_TABLE", "FRA_TABLE"}
_NAMES = {"IFLA_IFNAME", "FRA_IIFNAME"}
_VARYING = _NUMBERS | _NAMES | {"RTA_DST", "RTA_PREFSRC", "IFA_LOCAL", "IFA_ADDRESS"}


def attrs(prefix: str, **values: Any) -> dict[str, Any]:
    return {"attrs": [[f"{prefix}_{name.upper()}", value] for name, value in values.items()]}


class Requests:
    def __init__(self, encode: Encode) -> None:
        self._encode = encode
        self._forms: dict[str, tuple[bytes, list[int]] | None] = {}  # with their blanks' places

    def send(self, sock: socket.socket, what: str, *, create: bool = True, **fields: Any) -> None:
        """Create something in the socket's namespace, or change what is there."""
        netlink.ask(sock, self.filled_in(what, create, fields))

    def filled_in(self, what: str, create: bool, fields: dict[str, Any]) -> bytes:
        """A request's bytes, from the form of all those that differ only in their blanks."""
        blanks: dict[bytes, bytes] = {}
        form = _blanked(fields, blanks)
        key = repr((what, create, form))
        if key not in self._forms:
            data = self._encode(what, create, form)
            clear = all(data.count(blank) == 1 for blank in blanks)
            self._forms[key] = (data, [data.index(blank) for blank in blanks]) if clear else None
        if not (known := self._forms[key]):
            return self._encode(what, create, fields)
        message = bytearray(known[0])
        for start, value in zip(known[1], blanks.values(), strict=True):
            message[start : start + len(value)] = value
        return bytes(message)


def _blanked(fields: dict[str, Any], blanks: dict[bytes, bytes]) -> dict[str, Any]:
    """Put in a stand-in for each value that varies, and note the bytes of both."""
    form = fields.copy()
    for name in form:
        if name in _VARYING:
            form[name] = _stand_in(name, form[name], blanks)
    if "attrs" in form:
        pairs = form["attrs"] = [pair.copy() for pair in form["attrs"]]
        for pair in pairs:
            if pair[0] in _VARYING:
                pair[1] = _stand_in(pair[0], pair[1], blanks)
            elif isinstance(pair[1], dict):
                pair[1] = _blanked(pair[1], blanks)
    return form


def _stand_in(name: str, value: Any, blanks: dict[bytes, bytes]) -> int | str:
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
