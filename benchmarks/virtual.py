"""Packets for each second of CPU on the virtual clock, on the last rung of the 2 Gbit/s ladder."""

from benchmarks.common import running
from topologies import load

ALL_AT_ONCE = {"flows.*.start": "0s", "duration": "10s", "expect": "[]"}


def main() -> None:
    with running(load("ladder-ecn", ALL_AT_ONCE)) as result:
        senders = result.run["evidence"]["agents"]["udp"]
        print(f"{senders['packets'] / senders['cpu_s']:,.0f} data packets a CPU second")
