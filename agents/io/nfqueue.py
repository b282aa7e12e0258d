"""An NFQUEUE client that reads headers in batches and answers runs of packets at once.

One socket serves all of a namespace's queues. Payloads stay in the kernel: a verdict carries a
packet mark, and a packet-filter rule turns the mark into CE.
"""

import os
import select
import socket
import struct
import time
from functools import partial
from typing import NamedTuple

import numpy as np

from agents.io import namespace, netlink
from agents.io.batch import BATCH, SO_TIMESTAMPNS, Inbox, Ints, enlarge

PASS, MARK, DROP = 0, 1, 2  # PASS and MARK are also the packet mark
MAX_HELD = 500_000

NETLINK_NETFILTER = 12
_PACKET, _VERDICT, _CONFIG, _VERDICT_BATCH = 0x300, 0x301, 0x302, 0x303
_PACKET_HDR, _VERDICT_HDR, _MARK, _TIMESTAMP, _PAYLOAD = 1, 2, 3, 4, 10
_TABLE = "/proc/thread-self/net/netfilter/nfnetlink_queue"
_WIDTH = 192
_PIECE = 40 * 2000  # verdicts to one send, within the smallest default socket buffer
QUEUE, ID, SIZE, ECT, FLOW = range(5)  # the columns of a batch of packets


def _template(kind: int, fate: int) -> bytes:
    body = bytes(4) + netlink.attribute(_VERDICT_HDR, struct.pack(">II", fate != DROP, 0))
    return netlink.message(
        kind, 0, body + netlink.attribute(_MARK, struct.pack(">I", fate == MARK))
    )


_SINGLE, _WITH_EARLIER = (
    np.array([np.frombuffer(_template(kind, fate), ">u4") for fate in (PASS, MARK, DROP)], ">u4")
    for kind in (_VERDICT, _VERDICT_BATCH)
)
_QUEUE_WORD, _ID_WORD = 4, 7
_PASS_ALL = struct.Struct(">16sI8sI8s")
_PASS_HEAD, _, _PASS_MIDDLE, _, _PASS_TAIL = _PASS_ALL.unpack(_template(_VERDICT_BATCH, PASS))


def verdicts(queue: Ints, packet: Ints, fate: Ints, *, in_order: bool) -> bytes:
    """Packets that are the oldest of their queues, in order, need one verdict a run."""
    if in_order:
        run = queue * 4 + fate
        last = np.empty(len(run), bool)
        last[:-1], last[-1:] = run[1:] != run[:-1], True
        queue, packet, fate = queue[last], packet[last], fate[last]
    rows = (_WITH_EARLIER if in_order else _SINGLE).take(fate, axis=0)
    rows[:, _QUEUE_WORD], rows[:, _ID_WORD] = queue, packet
    return rows.tobytes()


def pass_all(packets: Ints) -> bytes:
    """Let the oldest packets of one queue go on."""
    queue, packet = packets[-1, :SIZE].tolist()
    return _PASS_ALL.pack(_PASS_HEAD, queue, _PASS_MIDDLE, packet, _PASS_TAIL)


class Batch(NamedTuple):
    packets: Ints  # SIZE is in IP bytes; FLOW is the low bits of the destination address
    arrival: np.ndarray  # seconds of time.monotonic()


class Queues:
    """Bind before adding the rules: the kernel drops packets for a queue that nobody reads."""

    def __init__(self, namespaces: list[int], ipv6: bool) -> None:
        """Queue number i is in `namespaces[i]`."""
        # The kernel stamps arriving packets only while some socket asks for that.
        self._stamps = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._stamps.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        self._ipv6 = ipv6
        self._copied = 40 if ipv6 else 20
        self._inbox = Inbox(_WIDTH)
        self._words = self._inbox.data.view(">u4")
        self._halves = self._inbox.data.view(">u2")
        self._flat = self._words.reshape(-1)
        self._row_starts = np.arange(BATCH) * (_WIDTH // 4) - self._copied // 4
        self._stamp_at = 16  # in words; found anew whenever a message disagrees
        self._stamp_tag = int.from_bytes(struct.pack("HH", 20, _TIMESTAMP), "big")
        self._packet_tag = int.from_bytes(struct.pack("H", _PACKET), "big")
        self.poller = select.epoll()
        self._tables: list[int] = []
        sockets = {node: self._connect(node) for node in set(namespaces)}
        self.sockets = [sockets[node] for node in namespaces]
        for number, sock in enumerate(self.sockets):
            body = struct.pack(">BBH", 0, 0, number)
            body += netlink.attribute(1, struct.pack(">BxH", 1, 0))  # bind
            body += netlink.attribute(2, struct.pack(">IB", self._copied, 2))  # copy the IP header
            body += netlink.attribute(3, struct.pack(">I", MAX_HELD))
            netlink.ask(sock, netlink.message(_CONFIG, netlink.ACK, body))
        for node in sockets:
            with namespace.entered(node):
                self._tables.append(os.open(_TABLE, os.O_RDONLY))

    def _connect(self, node: int) -> socket.socket:
        with namespace.entered(node):
            sock = netlink.connect(NETLINK_NETFILTER)
        enlarge(sock)
        self.poller.register(sock, select.EPOLLIN)
        return sock

    def read(self) -> Batch | None:
        count = self._inbox.read([descriptor for descriptor, _ in self.poller.poll(0)])
        if not count:
            return None
        if np.count_nonzero(self._halves[:count, 2] != self._packet_tag):
            raise OSError("the kernel refused a verdict, so it has dropped packets that were held")
        words = self._words[:count]
        header = self._row_starts[:count] + (self._inbox.lengths[:count] >> 2)  # the last attribute
        first = self._flat[header]
        if self._ipv6:
            size, ecn, flow = (self._flat[header + 1] >> 16) + 40, first & 0x300000, header + 9
        else:
            size, ecn, flow = first & 0xFFFF, first & 0x30000, header + 4
        columns = self._halves[:count, 9], words[:, 6], size, ecn, self._flat[flow]
        return Batch(np.array(columns, np.int64).T, self._arrivals(count))

    def _arrivals(self, count: int) -> np.ndarray:
        words, at = self._words[:count], self._stamp_at
        wall = time.time()
        offset = time.monotonic() - wall
        times = words[:, at + 2] + words[:, at + 4] * 1e-6
        for row in (words[:, at] != self._stamp_tag).nonzero()[0]:
            times[row] = wall
            data = self._inbox.data[row, : self._inbox.lengths[row]].tobytes()
            for kind, start, _ in netlink.attributes(data, 20):
                if kind == _TIMESTAMP:
                    seconds, micros = struct.unpack_from(">QQ", data, start)
                    times[row], self._stamp_at = seconds + micros * 1e-6, start // 4 - 1
        return np.minimum(times, wall) + offset

    def backlog(self) -> tuple[int, int]:
        """Packets held in the queues, and packets that they have lost to overflow."""
        rows = []
        for table in self._tables:
            os.lseek(table, 0, os.SEEK_SET)
            text = b"".join(iter(partial(os.read, table, 1 << 16), b""))
            rows += [line.split() for line in text.splitlines()]
        return sum(int(row[2]) for row in rows), sum(int(row[5]) + int(row[6]) for row in rows)


def answer(sock: socket.socket, parts: list[bytes]) -> None:
    data = b"".join(parts)
    for start in range(0, len(data), _PIECE):
        sock.send(data[start : start + _PIECE])
