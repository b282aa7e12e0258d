"""The fields of the kernel's struct tcp_info that the results use."""

import math
import socket
import struct
from typing import NamedTuple

import numpy as np

ESTABLISHED, SYN_SENT = 1, 2
_OPTION_ECN = 8
_FIELDS = struct.Struct("B4xB18xI40xI8xI16xI40xI4xII16xQQ24xI")
_RECEIVED_CE = struct.Struct("248xI")  # from Linux 6.18
_SIZE = _RECEIVED_CE.size


class FlowError(Exception):
    """A flow cannot run as the scenario says. The message is the cause."""


class TcpInfo(NamedTuple):
    state: int = 0
    options: int = 0
    unacknowledged: int = 0  # segments
    rtt_us: int = 0
    window: int = 0
    retransmitted: int = 0
    unsent: int = 0  # bytes that wait in the socket
    segments_in: int = 0  # with data, in any order, duplicates too
    segments_out: int = 0  # with data
    rwnd_limited_us: int = 0
    sndbuf_limited_us: int = 0
    duplicates: int = 0  # segments that the other side said it got twice
    received_ce: float = 0.0  # NaN on a kernel that does not count it


def parse(data: bytes) -> TcpInfo:
    counted = len(data) >= _SIZE
    received_ce = _RECEIVED_CE.unpack_from(data) if counted else (math.nan,)
    return TcpInfo(*_FIELDS.unpack_from(data), *received_ce)


def _row() -> np.dtype:
    """The same fields as a numpy record."""
    text = _FIELDS.format
    fields = [(text[at], text[:at]) for at in range(len(text)) if text[at] in "BIQ"]
    kinds, before = zip(*fields, ("I", _RECEIVED_CE.format[:-1]), strict=True)
    offsets = [struct.calcsize(each) for each in before]
    return np.dtype({"names": TcpInfo._fields, "formats": kinds, "offsets": offsets})


_ROW, _FLOATS = _row(), np.dtype([(name, float) for name in TcpInfo._fields])


def parse_all(datas: list[bytes]) -> np.ndarray:
    """`parse` for many at once, as records of floats. Empty data is all zeros."""
    rows = np.array(datas, f"S{_SIZE}").view(_ROW).astype(_FLOATS)
    rows["received_ce"][[0 < len(data) < _SIZE for data in datas]] = math.nan
    return rows


def raw_info(sock: socket.socket) -> bytes:
    return sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _SIZE)


def tcp_info(sock: socket.socket) -> TcpInfo:
    return parse(raw_info(sock))


def needs_ecn(cc: str) -> bool:
    """The kernel makes a socket ECN-capable as soon as it gets such a congestion control."""
    with socket.socket() as sock:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, cc.encode())
        return bool(sock.getsockopt(socket.IPPROTO_IP, socket.IP_TOS) & 3)


def require_ecn(info: TcpInfo, group: str, cc: str) -> None:
    if info.state == ESTABLISHED and not info.options & _OPTION_ECN:
        raise FlowError(
            f'flows "{group}" need ECN, and a {cc} connection of theirs opened without it, so '
            "links would drop its packets instead of marking them. This kernel did not negotiate "
            "it; use another, or a cc and an ecn that do not ask for it"
        )
