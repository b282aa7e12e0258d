"""What the agents are told. Times and rates are the scenario's; the agents do the dilating."""

import ipaddress
import socket
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from agents.io.tc import Device
from agents.laws.base import AqmLaw, Array, CapacityLaw, SourceLaw


@dataclass(frozen=True)
class Settings:
    duration: float
    sample: float
    dilation: float
    packet_size: int
    phi: float
    seed: int
    ipv6: bool

    @property
    def family(self) -> socket.AddressFamily:
        return socket.AF_INET6 if self.ipv6 else socket.AF_INET

    @property
    def ip_header(self) -> int:
        return 40 if self.ipv6 else 20


def address_text(number: int, ipv6: bool) -> str:
    """Addresses are 32-bit numbers; under IPv6 they are the low bits of fd00::/96."""
    return str(ipaddress.ip_address(0xFD << 120 | number if ipv6 else number))


@dataclass(frozen=True)
class FlowGroup:
    index: int
    name: str
    law: SourceLaw
    count: int  # slots: how many flows may be active at once
    start: float
    stop: float
    starts: Array  # of every flow, rising
    sizes: Array  # IP bytes; inf: until `stop`
    source_namespace: int
    target_namespace: int
    source_address: int
    first_address: int  # slot i sends to this plus i
    base_rtts: tuple[tuple[float, float], ...]  # (from when, propagation RTT), for oracle laws
    peak_rate: float  # bit/s that one flow may reach, to size buffers


class Station(NamedTuple):
    """An NFQUEUE. Its packets wait for the delays of both directions, then enter `own`."""

    carried: int | None
    own: int | None


@dataclass
class LinkWay:
    """One direction of a link. Events change it."""

    index: int
    name: str
    rate: float | None  # bit/s
    delay: float
    jitter: float
    reorder: bool
    loss: float
    up: bool
    buffer: float  # packets
    buffer_in_bytes: bool
    burst: float | None
    lanes: int
    aqm: AqmLaw | None
    capacity: CapacityLaw | None
    trace: Callable[[float], float] | None  # bytes that may have left by a time
    htb: Device | None  # None with a rate: the agent shapes
    netem: Device | None  # None: the agent delays
    used: bool  # whether any traffic is expected
    events: tuple[tuple[float, dict[str, Any]], ...]
