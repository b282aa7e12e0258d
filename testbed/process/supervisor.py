"""The supervisor: builds the network, forks the agents, relays their records and watches them."""

import errno
import gc
import os
import resource
import selectors
import signal
import socket
import sys
import time
import traceback
from contextlib import suppress
from dataclasses import dataclass

from agents.agent import Agent, share_stalls
from agents.clocks import real, virtual
from agents.hosts.tcp_info import FlowError
from agents.io import names
from agents.io.batch import enlarge
from agents.io.channel import Channel
from agents.io.libc import name_process
from agents.laws.base import LawError, Tcp
from agents.laws.command import Command
from agents.records import Alive, Failure, Finished, Ready
from agents.router.router import Router
from testbed.errors import FluidbedError, MachineLacks
from testbed.network import system
from testbed.network.build import Network
from testbed.network.tally import Tally, tally
from testbed.process import assembly, polling
from testbed.process.encoder import Encoder
from testbed.process.protocol import Balance, Build, Built, Start, Started

LEAD = 0.02  # real seconds from "go" to time 0
PATIENCE = 5.0  # real seconds of silence, beyond a sample, after which an agent counts as hung
VIRTUAL_PATIENCE = 30.0  # it may have to share its processor with any number of others
SETTLE, SETTLE_TRIES = 0.03, 30


@dataclass
class Child:
    name: str
    process: int
    channel: Channel
    heard: float = 0.0


def _explain(error: Exception, agent: str) -> str:
    if isinstance(error, LawError | FlowError | virtual.PacketsLost | OverflowError):
        return str(error)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return "the disk is full; free some room, or choose another folder with -o"
    place = traceback.extract_tb(error.__traceback__)[-1]
    where = f"{os.path.basename(place.filename)}, line {place.lineno}"
    return f"the {agent} broke with {type(error).__name__}: {error} ({where})"


def _fork(agents: list[Agent], processors: set[int]) -> Child:
    """A process for one agent on the real clock, or for all of them on the virtual one."""
    on_virtual = agents[0].settings.virtual
    name = "virtual" if on_virtual else agents[0].name
    ours, theirs = socket.socketpair()
    enlarge(theirs)
    if process := os.fork():
        theirs.close()
        return Child(name, process, Channel(ours))
    channel = Channel(theirs)
    try:
        name_process(f"fluidbed-{name}")
        gc.freeze()  # a collection that walks the imported modules takes milliseconds
        gc.set_threshold(100_000)
        if agents[0].priority:
            os.sched_setaffinity(0, processors)
        (virtual if on_virtual else real).drive(agents, channel)
        signal.pause()  # its sockets must outlive the last packets
    except Exception as error:
        channel.send(Failure(_explain(error, f"{name} agent")))
    finally:
        os._exit(1)


def _ending(child: Child) -> str:
    code = os.waitstatus_to_exitcode(os.waitpid(child.process, 0)[1])
    how = f"was killed by {signal.Signals(-code).name}" if code < 0 else f"exited with {code}"
    return f"the {child.name} agent {how}"


def _stopped(child: Child) -> bool:
    with suppress(ChildProcessError):
        return bool(os.waitid(os.P_PID, child.process, os.WSTOPPED | os.WNOHANG | os.WNOWAIT))
    return False


def _supervise(caller: Channel, children: list[Child], patience: float) -> Finished:
    """Relay records until every agent has finished; return the sums of their last counts."""
    selector = selectors.DefaultSelector()
    selector.register(caller, selectors.EVENT_READ)
    for child in children:
        selector.register(child.channel, selectors.EVENT_READ, child)
    working, unready, dropped, uncounted = list(children), len(children), 0, 0
    while working:
        began = time.monotonic()
        events = selector.select(0.5)
        # Counted in our own waits, so that a pause of the whole machine is not an agent's hang.
        waited = min(time.monotonic() - began, 0.5)
        for child in working:
            child.heard += 0.0 if unready else waited
        for key, _ in events:
            if key.data is None:
                raise EOFError  # the caller only ever closes
            child = key.data
            child.heard = 0.0
            try:
                records = child.channel.receive()
            except EOFError:
                raise FluidbedError(_ending(child)) from None
            for record in records:
                if isinstance(record, Failure):
                    raise FluidbedError(record.cause)
                if isinstance(record, Finished):
                    working.remove(child)
                    dropped += record.dropped
                    uncounted += record.uncounted
                elif isinstance(record, Ready):
                    unready -= 1
                    if not unready:
                        origin = time.monotonic() + LEAD
                        for each in children:
                            each.channel.send(origin)
                        caller.put(Started(origin))
                elif not isinstance(record, Alive):
                    caller.put(record)
        caller.flush()
        for child in working:
            if child.name == "virtual" and _stopped(child):
                child.heard = 0.0  # its clock has stopped with it
            if child.heard > patience:
                raise FluidbedError(
                    f"the {child.name} agent hung: it said nothing for {child.heard:.0f} s; "
                    "if it runs a law of your own, look there for an endless loop"
                )
    return Finished(dropped, uncounted)


def _balance(network: Network, routers: list[Router], counts: Finished) -> Balance:
    """Count when the network has come to rest, or say how much was still moving."""

    def count() -> Tally:
        kernel = tally(network)
        held = sum(router.queues.backlog()[0] for router in routers)
        return kernel._replace(waiting=kernel.waiting + held)

    last = count()
    for _ in range(SETTLE_TRIES):
        time.sleep(SETTLE)
        before, last = last, count()
        if last == before:
            break
    moved = sum(abs(now - then) for now, then in zip(last, before, strict=True))
    sent, dropped = last.sent + counts.uncounted, last.dropped + counts.dropped
    return Balance(sent, last.delivered, dropped, last.waiting, moved)


def _set_up(order: Build, encoder: Encoder) -> tuple[Network, list[Router]]:
    plan = order.plan
    for name in {group.law.cc for group in plan.groups if isinstance(group.law, Tcp | Command)}:
        system.require_congestion_control(name)
    network = Network(plan, order.routes, encoder.encoded, guests=order.guests)
    try:
        routers = assembly.routers(network)
    except OSError as error:
        raise MachineLacks(
            f"the kernel offers no NFQUEUE ({error}); run: sudo modprobe nfnetlink_queue"
        ) from error
    network.add_rules()
    encoder.close()
    return network, routers


def _serve(caller: Channel, encoder: Encoder) -> None:
    order: Build = caller.next()
    network, routers = _set_up(order, encoder)
    on_virtual = order.plan.clock == "virtual"
    realtime = not on_virtual and real.take_priority(Router.priority)
    real.give_up_priority()
    process = int(os.readlink("/proc/self"))
    addresses = network.layout.node_addresses()
    if order.guests:
        names.resolve(addresses)
    poll = not on_virtual and polling.wanted()
    caller.send(
        Built(
            {
                "clock": order.plan.clock,
                **network.describe(),
                "scheduling": "real-time" if realtime else "ordinary",
                "idle": "polling" if poll else "halting",
            },
            {node: f"/proc/{process}/fd/{fd}" for node, fd in network.namespaces.items() if node},
            addresses,
            process,
        )
    )
    start: Start = caller.next()
    agents = [*routers, *(assembly.hosts(network, start) if order.flows else ())]
    share_stalls(agents)
    patience = (
        VIRTUAL_PATIENCE if on_virtual else PATIENCE + order.plan.sample * order.plan.dilation
    )
    timely = sum(bool(agent.priority) for agent in agents)
    processors = polling.keep(timely) if poll else os.sched_getaffinity(0)
    teams = [agents] if on_virtual else [[agent] for agent in agents]
    counts = _supervise(caller, [_fork(team, processors) for team in teams], patience)
    caller.send(_balance(network, routers, counts))


def main(encoder: Encoder) -> None:
    caller = Channel(socket.socket(fileno=int(sys.argv[1])))
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with suppress(EOFError, BrokenPipeError, ConnectionResetError):
        try:
            _serve(caller, encoder)
        except (EOFError, BrokenPipeError):
            raise
        except FluidbedError as error:
            caller.send(error)
        except Exception as error:
            caller.send(FluidbedError(_explain(error, "set-up")))
    os._exit(0)
