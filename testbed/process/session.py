"""The caller's hold on a supervisor. Closing it removes everything that the run made."""

import os
import re
import select
import signal
import socket
import subprocess
import sys
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import cloudpickle

from agents.io.channel import Channel
from agents.laws.command import Command
from testbed.errors import FluidbedError, MachineLacks
from testbed.network import routes
from testbed.network.system import program
from testbed.process.protocol import Build
from topologies.plan import Plan

_CAP_NET_ADMIN, _CAP_SYS_ADMIN = 12, 21
_TRACERS = {"traceroute", "traceroute6", "tcptraceroute", "tracepath", "mtr"}
ROOTLESS_FIX = (
    "run it with sudo, or allow user namespaces: sysctl kernel.unprivileged_userns_clone=1 "
    "(Debian), sysctl kernel.apparmor_restrict_unprivileged_userns=0 (Ubuntu), "
    "sysctl user.max_user_namespaces=10000"
)


def privileged() -> bool:
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return all(int(status["CapEff"], 16) >> bit & 1 for bit in (_CAP_NET_ADMIN, _CAP_SYS_ADMIN))


def children(process: int) -> list[int]:
    try:
        return [*map(int, Path(f"/proc/{process}/task/{process}/children").read_text().split())]
    except OSError:
        return []


def _explores(plan: Plan) -> bool:
    """Whether a command may send to a node that is neither of its ends.

    Only then is the network wired for that, which takes packets through the router more often.
    """
    for group in plan.groups:
        if isinstance(group.law, Command):
            words = re.findall(r"[\w.-]+", " ".join(group.law.run + group.law.serve))
            ends = plan.directions[group.route[0]].source, plan.directions[group.route[-1]].target
            if (_TRACERS | set(plan.nodes).difference(ends)).intersection(words):
                return True
    return False


class Session:
    def __init__(self, plan: Plan, *, flows: bool = True, guests: bool = False) -> None:
        if sys.platform != "linux" or sys.maxsize < 2**32:
            raise MachineLacks("real packets need 64-bit Linux; use the Vagrant VM")
        self.rootless = not privileged()
        self.privileges = "user namespace" if self.rootless else "root"
        # In two steps, or the network's files in /proc would belong to the machine's own root.
        user = [program("unshare"), "--user", "--map-root-user"] if self.rootless else []
        ours, theirs = socket.socketpair()
        command = [*user, program("unshare"), "--net", "--pid", "--fork", "--kill-child"]
        command += [sys.executable, "-P", "-m", "testbed.process", str(theirs.fileno())]
        # The supervisor must find this very code, and whatever a user's law imports.
        path = [str(Path(__file__).parents[2]), *(entry or "." for entry in sys.path)]
        added = {"PYTHONPATH": os.pathsep.join(path), "OPENBLAS_NUM_THREADS": "1"}
        self._log = open(os.memfd_create("supervisor"), "w+b")  # noqa: SIM115  (closed with us)
        with theirs:
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stderr=self._log,
                env=os.environ | added,
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # Ctrl-C is for the caller alone
            )
        self._channel = Channel(ours)
        self._inbox: deque[Any] = deque()
        try:
            guests = guests or _explores(plan)
            # Found here while the supervisor starts, which then need not load networkx.
            self.send(Build(plan, routes.tables(plan, flows=flows, guests=guests), flows, guests))
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def send(self, message: Any) -> None:
        with suppress(BrokenPipeError, ConnectionResetError):  # receive() will say why
            self._channel.send(message, cloudpickle.dumps)

    def receive(self, timeout: float | None = None) -> Any:
        """The next message, or None after `timeout`. Raises what the other side raised."""
        poller = select.poll()
        poller.register(self._channel, select.POLLIN)
        while not self._inbox:
            if not poller.poll(None if timeout is None else 1000 * timeout):
                return None
            try:
                self._inbox.extend(self._channel.receive())
            except EOFError:
                raise self._why_gone() from None
        message = self._inbox.popleft()
        if isinstance(message, FluidbedError):
            raise message
        return message

    def _why_gone(self) -> FluidbedError:
        self._log.seek(0)
        said = self._log.read().decode(errors="replace").strip().rpartition("\n")[2]
        if said.startswith("unshare:") and "sigprocmask" not in said:
            fix = ROOTLESS_FIX if self.rootless else "a container needs --privileged"
            return MachineLacks(f"cannot make namespaces here ({said}); {fix}")
        return FluidbedError(f"the process that held the network ended: {said or 'it was killed'}")

    def close(self) -> None:
        """Return once every process of the run is gone."""
        if self._log.closed:
            return
        self._channel.socket.close()
        # A namespace's first process can be waited for only after all the others have gone.
        for supervisor in children(self._process.pid):
            with suppress(ProcessLookupError):
                os.kill(supervisor, signal.SIGKILL)
        try:
            self._process.wait(5)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._log.close()
