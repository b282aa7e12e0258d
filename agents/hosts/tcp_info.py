"""The fields of the kernel's struct tcp_info that the results use."""

import math
import socket
import struct
from typing import NamedTuple

_FIELDS = struct.Struct("16xI48xI8xI16xI24xQ48xQQ")
_RECEIVED_CE = struct.Struct("248xI")  # from Linux 6.18


class TcpInfo(NamedTuple):
    mss: int
    rtt_us: int
    window: int
    retransmitted: int
    bytes_received: int
    rwnd_limited_us: int
    sndbuf_limited_us: int
    received_ce: float  # NaN on a kernel that does not count it


def tcp_info(sock: socket.socket) -> TcpInfo:
    data = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 512)
    counted = len(data) >= _RECEIVED_CE.size
    received_ce = _RECEIVED_CE.unpack_from(data) if counted else (math.nan,)
    return TcpInfo(*_FIELDS.unpack_from(data), *received_ce)
