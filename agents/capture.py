"""The process that writes pcap files: both directions of a link, as packets leave it."""

import ctypes
import socket
import struct
import time
from pathlib import Path
from typing import Any

from agents.agent import Agent
from agents.io.batch import SO_TIMESTAMPNS, Inbox, enlarge, overflows
from agents.spec import Settings

POLL = 0.005  # real seconds
_ETH_P_ALL, _ETHERNET_HEADER = 3, 14
_SO_ATTACH_FILTER = 26


class Capture(Agent):
    name = "pcap"

    def __init__(self, settings: Settings, taps: dict[Path, list[str]]) -> None:
        """`taps` names, for each file, the interfaces whose outgoing packets it gets."""
        super().__init__(settings)
        frame = settings.packet_size + _ETHERNET_HEADER
        self._inbox = Inbox(frame)
        self._files = []
        self._overflows = 0
        for path, interfaces in taps.items():
            file = path.open("ab", buffering=0)
            file.write(struct.pack("IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, frame, 1))
            self._files.append((file, [_tap(interface) for interface in interfaces]))

    def step(self, now: float) -> float:
        inbox = self._inbox
        start = (self.origin + time.time() - time.monotonic()) * 1e6
        for file, taps in self._files:
            count = inbox.read(tap.fileno() for tap in taps)
            micros = ((inbox.arrivals(count) - start) / self.settings.dilation).clip(0).astype(int)
            parts = []
            for row in micros.argsort(kind="stable").tolist():
                length = int(inbox.lengths[row])
                frame = inbox.data[row, :length].tobytes()
                parts += [struct.pack("4I", *divmod(micros[row], 10**6), len(frame), length), frame]
            data = memoryview(b"".join(parts))
            while data:
                data = data[file.write(data) :]
        return now + POLL / self.settings.dilation

    def sample(self, now: float, ends: list[float], span: float) -> list[Any]:
        total = overflows(tap for _, taps in self._files for tap in taps)
        self.health.overflows, self._overflows = total - self._overflows, total
        return []


def _tap(interface: str) -> socket.socket:
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    enlarge(sock)
    sock.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    # Classic BPF: keep the packet if its type is "outgoing".
    steps = [
        (0x20, 0, 0, 0xFFFFF004),
        (0x15, 0, 1, socket.PACKET_OUTGOING),
        (6, 0, 0, 1 << 16),
        (6, 0, 0, 0),
    ]
    program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    sock.setsockopt(
        socket.SOL_SOCKET,
        _SO_ATTACH_FILTER,
        struct.pack("HP", len(steps), ctypes.addressof(program)),
    )
    sock.bind((interface, _ETH_P_ALL))
    return sock
