"""The loop that every agent runs: work, sample, sleep, and keep account of its own lateness."""

import contextlib
import gc
import math
import mmap
import os
import re
import select
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from agents.io.channel import Channel
from agents.io.libc import libc, name_process
from agents.laws.base import Law, LawError, State
from agents.records import Finished, Health, Ready
from agents.spec import Settings

DISTURBANCE = 0.002  # scenario seconds of lateness that can drain a queue noticeably
RECOVERY = 10  # senders make up a stall in this many times its length
_PR_SET_TIMERSLACK = 29


def take_priority(priority: int) -> bool:
    """Real-time scheduling where it is allowed, which programs that we start do not inherit."""
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(priority))
    except PermissionError:
        return False
    return True


def share_calm(agents: list["Agent"]) -> None:
    """Before they are forked: let each see the others' stalls."""
    shared = np.frombuffer(mmap.mmap(-1, 8))
    shared[0] = -np.inf
    for agent in agents:
        agent.calm_from = shared


def _kernel() -> tuple[int, ...]:
    return tuple(int(part) for part in re.findall(r"\d+", os.uname().release)[:2])


def own_series(law: Law, state: State, count: int) -> Iterator[tuple[str, np.ndarray]]:
    for name in law.series:
        try:
            yield name, np.broadcast_to(np.array(getattr(state, name), float), count)
        except (AttributeError, TypeError, ValueError) as error:
            raise LawError(f"law {law.name} cannot record its series {name}: {error}") from error


class Agent:
    """Built where it can open its sockets, then run in a process of its own.

    Subclasses see scenario time only.
    """

    name = ""
    priority = 0  # its real-time priority; 0 for one whose lateness does not disturb the traffic
    at_host = True
    stall = 0.005  # real seconds; lateness beyond this counts as stalled time

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.health = Health(self.name)
        self.origin = 0.0  # time.monotonic() at scenario time 0
        self.dropped = 0
        self.watched: Any = None  # a socket or epoll that ends a sleep early
        self.rest_until = 0.0  # it is ignored before this time, so that packets form batches
        self._behind_until = 0.0
        self.calm_from = np.full(1, -np.inf)  # when the latest stall of any agent has worn off

    def now(self) -> float:
        return (time.monotonic() - self.origin) / self.settings.dilation

    def prepare(self) -> None:
        """Slow work in the agent's own process, before the clock starts."""

    def step(self, now: float) -> float:
        """Do what is due, and return when the next thing is."""
        raise NotImplementedError

    def sample(self, now: float, ends: list[float], span: float) -> list[Any]:
        """Records for the samples that end at `ends`: one, but for a stall. They cover `span`."""
        raise NotImplementedError

    def finish(self) -> None:
        """Stop making traffic."""

    def note_late(self, due: float, now: float) -> None:
        if not self.priority:
            return
        dilation, health = self.settings.dilation, self.health
        late = (now - due) * dilation
        if late > health.longest:
            health.longest = late
        if now - due > DISTURBANCE:
            self.calm_from[0] = max(self.calm_from[0], now + RECOVERY * (now - due))
        if late > self.stall:
            health.stalled += (now - max(due, self._behind_until)) * dilation
            self._behind_until = now

    def run(self, channel: Channel) -> None:
        """Say that it is ready, learn when the clock starts, and work until the run's end."""
        name_process(f"fluidbed-{self.name}")
        libc.prctl(_PR_SET_TIMERSLACK, 1)
        if self.priority and self.at_host and _kernel() < (6, 5):
            # There netem and htb wait for ksoftirqd, which a host's long rounds would starve.
            with contextlib.suppress(PermissionError):
                os.setpriority(os.PRIO_PROCESS, 0, -5)
        elif self.priority:
            take_priority(self.priority)
        gc.freeze()  # a collection that walks the imported modules takes milliseconds
        gc.set_threshold(100_000)
        duration, period = self.settings.duration, self.settings.sample
        last, taken = 0.0, 0
        total = math.ceil(duration / period - 1e-9)
        wake = 0.0
        if self.watched:
            # Only select() sleeps for less than a millisecond, and it takes no high descriptor.
            os.dup2(self.watched.fileno(), 0)
        self.prepare()
        channel.send(Ready())
        self.origin = channel.next()
        time.sleep(max(0.0, self.origin - time.monotonic()))
        usage = _usage()
        while taken < total:
            self._sleep(wake)
            now = self.now()
            self.note_late(wake, now)
            wake = self.step(now)
            ends = []
            while taken < total and (end := min(round((taken + 1) * period, 9), duration)) <= now:
                ends.append(end)
                taken += 1
            if ends:
                for record in self.sample(now, ends, ends[-1] - last):
                    channel.put(record)
                last, before, usage = ends[-1], usage, _usage()
                health, self.health = self.health, Health(self.name)
                health.elapsed, health.cpu, health.waited = (usage - before)[:3].tolist()
                health.time, health.memory = last, int(usage[3])
                channel.put(health)
            channel.flush(wait=False)
            wake = max(min(wake, end), now)
        self.finish()
        channel.send(Finished(self.dropped))

    def _sleep(self, wake: float) -> None:
        dilation = self.settings.dilation
        rest = (min(wake, self.rest_until) if self.watched else wake) - self.now()
        if rest > 0:
            time.sleep(rest * dilation)
        if self.watched and (rest := wake - self.now()) > 0:
            select.select((0,), (), (), rest * dilation)


def _usage() -> np.ndarray:
    waited = 0.0
    with contextlib.suppress(OSError), open("/proc/self/schedstat", "rb", 0) as stats:
        waited = int(stats.read().split()[1]) * 1e-9
    with open("/proc/self/statm", "rb", 0) as pages:
        memory = int(pages.read().split()[1]) * os.sysconf("SC_PAGESIZE")
    return np.array([time.monotonic(), time.process_time(), waited, memory])
