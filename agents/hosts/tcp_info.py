"""The fields of the kernel's struct tcp_info that the results use."""

import math
import socket
import struct
from typing import NamedTuple

_FIELDS = struct.Struct("68xI8xI16xI48xI20xQQ24xI")
_RECEIVED_CE = struct.Struct("248xI")  # from Linux 6.18


class TcpInfo(NamedTuple):
    rtt_us: int
    window: int
    retransmitted: int
    segments_in: int  # with data, in any order, duplicates too
    rwnd_limited_us: int
    sndbuf_limited_us: int
    duplicates: int  # segments that the other side said it got twice
    received_ce: float  # NaN on a kernel that does not count it


def tcp_info(sock: socket.socket) -> TcpInfo:
    data = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 512)
    counted = len(data) >= _RECEIVED_CE.size
    received_ce = _RECEIVED_CE.unpack_from(data) if counted else (math.nan,)
    return TcpInfo(*_FIELDS.unpack_from(data), *received_ce)
