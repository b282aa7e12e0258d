"""The process that keeps the kernel's own TCP flows supplied, drained and sampled."""

import contextlib
import math
import os
import select
import socket
import struct
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from agents.agent import Agent
from agents.hosts.flow_table import Flow, FlowTable
from agents.hosts.round_trips import RoundTrips
from agents.hosts.tap import READ_PERIOD, Tap
from agents.hosts.tcp_info import needs_ecn, parse_all, raw_info, require_ecn, tcp_info
from agents.io.namespace import entered
from agents.io.poller import Poller
from agents.laws.base import Tcp
from agents.records import Note
from agents.spec import FlowGroup, Settings, address_text

PORT = 9002
TCP_HEADER = 32  # with timestamps
CHUNK = 1 << 16
SUPPLY = 0.1  # real seconds of data that wait in a socket, so that a late wake-up costs nothing


class Connection:
    def __init__(self, flow: Flow, cc: bytes, sender: socket.socket, left: float) -> None:
        self.flow, self.cc, self.left = flow, cc, left
        self.counted = 0.0  # IP bytes
        self.sender: socket.socket | None = sender
        self.receiver: socket.socket | None = None
        self._sending = self._receiving = b""
        self.sampled = b"", b""  # what `look` gave at the last sample

    def look(self) -> tuple[bytes, bytes]:
        """The tcp_info of both ends. An end that is closed keeps its last one."""
        if self.sender:
            self._sending = raw_info(self.sender)
        if self.receiver:
            self._receiving = raw_info(self.receiver)
        return self._sending, self._receiving


class TcpHosts(Agent):
    name = "tcp"
    priority = 10
    stall = SUPPLY / 4

    def __init__(self, settings: Settings, groups: list[FlowGroup]) -> None:
        super().__init__(settings)
        self._tables = [FlowTable(group) for group in groups]
        self._payload = settings.packet_size - settings.ip_header - TCP_HEADER
        self._connections: dict[str, Connection] = {}  # by the receiver's address
        self._handlers: dict[int, Callable[[], None]] = {}
        # Sent from a file, the data is never copied, and every packet shares the same pages.
        self._zeros = os.memfd_create("zeros")
        os.write(self._zeros, bytes(CHUNK))
        self._sink = bytearray(1 << 22)
        self._tap = Tap(settings, groups, {group.source_namespace for group in groups})
        self._round_trips = RoundTrips(settings, groups)
        self._next_read = 0.0
        self._wants_ecn = {
            group.index
            for group in groups
            if isinstance(group.law, Tcp) and (group.law.ecn or needs_ecn(group.law.cc))
        }
        self._epoll = select.epoll()
        self.watched = Poller([self._epoll.fileno()])
        for node in {group.target_namespace for group in groups}:
            listener = self._socket(node)
            listener.bind(("", PORT))
            listener.listen(4096)
            self._on(listener, select.EPOLLIN, partial(self._accept, listener))

    def _socket(self, namespace: int) -> socket.socket:
        with entered(namespace):
            return socket.socket(self.settings.family, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)

    def _on(self, sock: socket.socket, events: int, handler: Callable[[], None]) -> None:
        known = sock.fileno() in self._handlers
        (self._epoll.modify if known else self._epoll.register)(sock, events)
        self._handlers[sock.fileno()] = handler

    def _close(self, sock: socket.socket | None, *, abort: bool) -> None:
        if sock:
            if abort:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            del self._handlers[sock.fileno()]
            sock.close()

    def _address(self, table: FlowTable, flow: Flow) -> str:
        return address_text(table.group.first_address + flow.slot, self.settings.ipv6)

    def _connect(self, table: FlowTable, flow: Flow) -> None:
        group = table.group
        assert isinstance(group.law, Tcp)
        sock = self._socket(group.source_namespace)
        supply = min(max(group.peak_rate / 8 / self.settings.dilation * SUPPLY, CHUNK), 1 << 24)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, group.law.cc.encode())
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, int(supply))
        address = self._address(table, flow)
        with contextlib.suppress(BlockingIOError):
            sock.connect((address, PORT))
        left = np.ceil(flow.size * self._payload / self.settings.packet_size)
        connection = self._connections[address] = Connection(
            flow, group.law.cc.encode(), sock, float(left)
        )
        self._on(sock, select.EPOLLOUT, partial(self._established, table, connection))

    def _established(self, table: FlowTable, connection: Connection) -> None:
        assert connection.sender
        if table.group.index in self._wants_ecn:
            require_ecn(tcp_info(connection.sender), table.group.name, connection.cc.decode())
        self._handlers[connection.sender.fileno()] = partial(self._feed, table, connection)
        self._feed(table, connection)

    def _feed(self, table: FlowTable, connection: Connection) -> None:
        sock = connection.sender
        assert sock
        with contextlib.suppress(BlockingIOError):
            while connection.left:
                size = int(min(connection.left, CHUNK))
                connection.left -= os.sendfile(sock.fileno(), self._zeros, 0, size)
            sock.shutdown(socket.SHUT_WR)
            self._on(sock, select.EPOLLIN, partial(self._complete, table, connection))

    def _complete(self, table: FlowTable, connection: Connection) -> None:
        """The receiver closes when it has everything."""
        assert connection.sender
        connection.sender.recv(1)  # raises if the connection broke instead
        self._end(connection, abort=False)
        table.end(connection.flow.slot, self._read([connection]), self.now())

    def _end(self, connection: Connection, *, abort: bool) -> None:
        connection.look()
        self._close(connection.sender, abort=abort)
        self._close(connection.receiver, abort=abort)
        connection.sender = connection.receiver = None

    def _accept(self, listener: socket.socket) -> None:
        with contextlib.suppress(BlockingIOError, ConnectionAbortedError):
            while True:
                sock, _ = listener.accept()
                connection = self._connections.get(sock.getsockname()[0])
                if connection is None or connection.receiver or not connection.sender:
                    self.health.ignored += 1
                    sock.close()
                    continue
                sock.setblocking(False)
                # Some, such as DCTCP, also change how the receiver echoes marks.
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, connection.cc)
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, CHUNK)
                connection.receiver = sock
                self._on(sock, select.EPOLLIN, partial(self._drain, connection))

    def _drain(self, connection: Connection) -> None:
        sock = connection.receiver
        assert sock
        with contextlib.suppress(BlockingIOError):
            if not sock.recv_into(self._sink, 0, socket.MSG_TRUNC):
                connection.look()
                self._close(sock, abort=False)
                connection.receiver = None

    def step(self, now: float) -> float:
        for descriptor, _ in self._epoll.poll(0):
            if handler := self._handlers.get(descriptor):
                handler()
        for table in self._tables:
            if now >= table.next_change():
                if now >= table.group.stop:
                    table.stopped = True
                    for flow in table.flows.values():
                        self._end(self._connections[self._address(table, flow)], abort=True)
                for flow in table.begin(now):
                    self._connect(table, flow)
        if now >= self._next_read:
            self._time_packets(now)
        return min(self._next_read, *(table.next_change() for table in self._tables))

    def _time_packets(self, now: float) -> None:
        self._next_read = now + READ_PERIOD / self.settings.dilation
        if packets := self._tap.read(self.clock.arrivals):
            self._round_trips.take(packets)

    def _read(self, connections: list[Connection]) -> np.ndarray:
        """In arrays, or a sample of several hundred flows would be a stall of its own."""
        infos: list[bytes] = []
        for each in connections:
            before, each.sampled = each.sampled, each.look()
            infos += before + each.sampled
        was_sending, was_receiving, sending, receiving = parse_all(infos).reshape(-1, 4).T
        limits = "rwnd_limited_us", "sndbuf_limited_us"
        limited = sum(sending[name] - was_sending[name] for name in limits)
        share = np.max(limited, initial=0) * 1e-6 / (self.settings.sample * self.settings.dilation)
        self.health.buffer_limited = max(self.health.buffer_limited, min(float(share), 1.0))
        # Not the bytes read: those wait behind a lost segment, then come faster than any link.
        total = (receiving["segments_in"] - sending["duplicates"]) * self.settings.packet_size
        total = np.minimum(total, [each.flow.size for each in connections])
        arrived = np.maximum(total - [each.counted for each in connections], 0.0)
        for each, more in zip(connections, arrived.tolist(), strict=True):
            each.counted += more
        rtt = np.where(sending["rtt_us"], sending["rtt_us"], math.nan)
        return np.array(
            [
                arrived,
                rtt * 1e-6 / self.settings.dilation,
                sending["window"],
                np.full(len(connections), math.nan),
                receiving["received_ce"] - was_receiving["received_ce"],
                sending["retransmitted"] - was_sending["retransmitted"],
            ]
        )

    def sample(self, now: float, ends: list[float], span: float) -> list[Any]:
        self._time_packets(now)
        records = self._round_trips.sample(ends, span)
        if self._tap.missed():
            self._round_trips.forget()
            records.append(Note("Some TCP packets came too fast to be timed for RTT percentiles."))
        for table in self._tables:
            self.health.waiting_flows += table.starved(now)
            flows = table.flows.values()
            connections = [self._connections[self._address(table, flow)] for flow in flows]
            records += table.sample(ends, span, self._read(connections))
        return records
