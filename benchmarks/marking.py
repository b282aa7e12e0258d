"""Packets/s through a router that marks, one process sending, routing and receiving on one core.

Only the router's handling differs between the rows. Ours is the router agent itself, delay line
included, marking 30% of the packets.
"""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from netfilterqueue import NetfilterQueue
from scapy.layers.inet import IP

from agents import wire
from agents.hosts.udp import data_address, open_socket
from agents.io.batch import Inbox, Outbox
from agents.laws import AqmLaw, Load, State
from benchmarks.common import two_links
from testbed.network.build import Network
from testbed.run import crew

BURST, SECONDS, ROUNDS, SHARE = 256, 0.6, 5, 0.3
BARE, OURS = "bare kernel forwarding", "fluidbed, marking 30%"
ACCEPTING, SCAPY = "NetfilterQueue, accepting only", "NetfilterQueue with scapy"


class Steady(AqmLaw):
    def update(self, state: State, load: Load) -> None:
        state.mark_prob = SHARE


def ours(network: Network) -> Callable[[], object]:
    router = crew.router(network)
    router.origin = time.monotonic() - 1

    def serve() -> None:
        router.rest_until = 0.0
        router.step(router.now() + 0.001)  # as if a slot had passed, so that all are due

    return serve


def peer(network: Network, rewrite: bool) -> Callable[[], object]:
    rng = np.random.default_rng(1)

    def with_scapy(packet) -> None:  # type: ignore[no-untyped-def]
        ip = IP(packet.get_payload())
        ip.tos |= wire.CE * (rng.random() < SHARE)
        del ip.chksum
        packet.set_payload(bytes(ip))
        packet.accept()

    network.shapers[2].shape(0, 1e11, 1e9)
    with network.inside("r"):
        queue = NetfilterQueue()
        if rewrite:
            queue.bind(0, with_scapy)
        else:
            queue.bind(0, lambda packet: packet.accept(), range=20)  # its cheapest setting
    return lambda: queue.run(block=False)


def measure(kind: str) -> tuple[float, float]:
    """Packets for each second of the whole loop, and for each second of the router's part."""
    core = {"rate": "800Gbit", "buffer": "1000p", "aqm": Steady()}
    plan = two_links(
        {"source": {"law": "cbr", "rate": "100000pps"}}, core, "0s", duration="1s"
    ).plan()
    network, settings = Network(plan), crew.settings(plan)
    serve: Callable[[], object] = tuple
    if kind == BARE:
        network.shapers[2].shape(0, 1e11, 1e9)
    else:
        serve = ours(network) if kind == OURS else peer(network, kind == SCAPY)
        network.add_rules()
    sender: socket.socket = open_socket(network.namespaces["a"], wire.ACK_PORT, settings)
    receiver = open_socket(network.namespaces["z"], wire.DATA_PORT, settings)
    outbox = Outbox(16, 972, [data_address(network.layout.groups["main"].first, settings)])
    outbox.address(np.zeros(BURST, int))
    inbox = Inbox(16)
    received = marked = 0
    serving = 0.0
    time.sleep(0.1)  # the kernel turns timestamps on from a worker thread
    began = time.perf_counter()
    while (spent := time.perf_counter() - began) < SECONDS:
        outbox.send(sender.fileno(), 0, BURST)
        before = time.perf_counter()
        serve()
        serving += time.perf_counter() - before
        count = inbox.read([receiver.fileno()])
        received += count
        marked += np.count_nonzero(inbox.tos[:count] == wire.CE)
    expected = SHARE * (kind in (OURS, SCAPY))
    if abs(marked / received - expected) > 0.05:
        raise SystemExit(f"{kind}: {marked / received:.0%} were marked, not {expected:.0%}")
    return received / spent, received / serving


def main() -> None:
    rates: dict[str, list[list[float]]] = {kind: [] for kind in (BARE, OURS, ACCEPTING, SCAPY)}
    for _ in range(ROUNDS):  # interleaved, so that the machine's moods hit all alike
        for kind, found in rates.items():
            command = ["unshare", "--net", sys.executable, "-m", "benchmarks.marking", kind]
            found.append([float(word) for word in subprocess.check_output(command).split()])
    for column, title in enumerate(("Sending, routing and receiving", "The router's part alone")):
        print(f"{title}:")
        for kind, found in list(rates.items())[column:]:
            own = np.array(found)[:, column]
            ratio = np.median(np.array(rates[OURS])[:, column] / own)
            print(f"  {kind:32} {np.median(own):9,.0f} packets/s; ours is {ratio:.2f} times that")


if __name__ == "__main__":
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    print(*measure(sys.argv[1]))
