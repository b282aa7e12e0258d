"""Just enough netlink for the packet path, where pyroute2's 0.4 ms a call would delay packets."""

import os
import socket
import struct
from collections.abc import Iterator

REQUEST, ACK, ECHO, REPLACE, CREATE = 0x1, 0x4, 0x8, 0x100, 0x400
NLMSG_ERROR = 2
HEADER = struct.Struct("IHHII")


def attribute(kind: int, payload: bytes) -> bytes:
    return struct.pack("HH", 4 + len(payload), kind) + payload + bytes(-len(payload) % 4)


def attributes(data: bytes, offset: int) -> Iterator[tuple[int, int, int]]:
    """The kind, start and end of each attribute's payload."""
    while offset + 4 <= len(data):
        length, kind = struct.unpack_from("HH", data, offset)
        if length < 4:
            return
        yield kind & 0x3FFF, offset + 4, offset + length
        offset += (length + 3) & ~3


def message(kind: int, flags: int, body: bytes) -> bytes:
    return HEADER.pack(HEADER.size + len(body), kind, REQUEST | flags, 0, 0) + body


def connect(protocol: int) -> socket.socket:
    sock = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)
    sock.bind((0, 0))
    return sock


def ask(sock: socket.socket, request: bytes) -> bytes:
    """Send a request that has exactly one answer, and return that."""
    sock.send(request)
    answer = sock.recv(8192)
    if HEADER.unpack_from(answer)[1] == NLMSG_ERROR:
        (code,) = struct.unpack_from("i", answer, HEADER.size)
        if code:
            raise OSError(-code, os.strerror(-code))
    return answer
