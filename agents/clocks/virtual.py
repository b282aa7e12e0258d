"""The virtual clock: one process steps all the agents, and time moves only when they are done.

Packets still cross the kernel, which takes no time. The clock remembers the moment at which each
was meant to go on, and hands it to whoever reads the packet. So a packet's times are exact,
however many packets one step handles. Nothing here may depend on the real time or on how the
kernel batched its deliveries, because a run must repeat exactly.
"""

import math
import time
from collections.abc import Iterator

import numpy as np

from agents.agent import Agent
from agents.clocks.base import Clock
from agents.clocks.sampling import Sampling
from agents.io.batch import socket_room
from agents.io.channel import Channel
from agents.laws.base import Array
from agents.records import Alive, Finished, Ready

TIE_BREAK = 1e-10  # seconds between packets of one moment, which keeps them in order
MOST_MOVING = 512  # within the 1,000 packets that the kernel's own backlog holds
WAITS, WAIT = 5000, 0.001  # counted, so that a pause of this process does not use them up
HEARTBEAT = 0.5  # real seconds


class PacketsLost(Exception):
    """The kernel did not deliver what it was given."""


class VirtualClock(Clock):
    def __init__(self, agents: list[Agent]) -> None:
        self.time = 0.0
        self.due = [0.0] * len(agents)
        self._agents = agents
        self._keys, self._times = np.zeros((2, 0))  # of the moving packets, in order of key
        self._moving = self._launched = 0
        self._most = min(MOST_MOVING, socket_room(agents[0].settings.packet_size))

    def now(self) -> float:
        return self.time

    def move_to(self, moment: float) -> None:
        self.time, self._launched = moment, 0

    def sightings(self, labels: Array) -> Array:
        places = self._keys.searchsorted(labels)
        if np.count_nonzero(self._keys.take(places, mode="clip") != labels):
            raise KeyError("a packet came that no agent had sent")
        return self._times[places]

    def arrivals(self, labels: Array) -> Array:
        self._moving -= len(labels)
        return self.sightings(labels)

    def launch(self, keys: Array, times: Array) -> Iterator[slice]:
        count = len(keys)
        times = times + np.arange(self._launched, self._launched + count) * TIE_BREAK
        self._launched += count
        if self._moving:  # the newer of two equal keys comes first, and is the one found
            keys, times = np.concatenate([keys, self._keys]), np.concatenate([times, self._times])
        order = keys.argsort(kind="stable" if self._moving else None)
        self._keys, self._times = keys[order].astype(float), times[order]
        for first in range(0, count, self._most):
            stop = min(first + self._most, count)
            if self._moving + stop - first > self._most:
                self.settle()
            self._moving += stop - first
            yield slice(first, stop)

    def settle(self) -> None:
        """A veth delivers within the sender's call, but before Linux 6.5 a thread may do it."""
        if not self._moving:
            return
        for _ in range(WAITS):
            for place, agent in enumerate(self._agents):
                if self._moving or agent.taps:
                    self.due[place] = min(self.due[place], agent.collect())
            if not self._moving:
                return
            time.sleep(WAIT)
        raise PacketsLost(
            f"the kernel lost {self._moving} packets at {self.time:g} s; raise "
            "net.core.netdev_max_backlog and net.core.rmem_max, or on Linux 7 keep a link's delay "
            "and buffer under 65,536 packets in each direction"
        )


def drive(agents: list[Agent], channel: Channel) -> None:
    """Step the agents in the order given, which ends with those that only tap packets."""
    clock = VirtualClock(agents)
    for agent in agents:
        agent.clock = clock
        agent.prepare()
    channel.send(Ready())
    channel.next()
    samplings = [Sampling(agent) for agent in agents]
    due, tick, heard = clock.due, agents[0].settings.tick, time.monotonic()
    while (end := samplings[0].next_end) < math.inf:
        now = clock.time
        for place, agent in enumerate(agents):
            if due[place] <= now + 1e-6 or end <= now:
                due[place] = math.inf
                wake = agent.step(now)
                clock.settle()
                due[place] = min(due[place], wake)
        if end <= now:
            for sampling in reversed(samplings):
                for record in sampling.take(now):
                    channel.put(record)
            channel.flush()
        if time.monotonic() > heard + HEARTBEAT:
            heard = time.monotonic()
            channel.send(Alive())
        # Steps are at least a tick apart, so that each handles a batch.
        clock.move_to(min(max(min(due), now + tick), samplings[0].next_end))
    for agent in agents:
        agent.finish()
    channel.send(Finished(sum(a.dropped for a in agents), sum(a.uncounted for a in agents)))
