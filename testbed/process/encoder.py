"""pyroute2 in a process of its own, for as long as the network is being built.

It takes as long to load as all the rest of the supervisor, which can then load on another core.
The agents that are forked later do not carry it either.
"""

import os
import socket
from contextlib import suppress
from typing import Any, NoReturn

from agents.io.channel import Channel
from testbed.errors import FluidbedError


class Encoder:
    def __init__(self) -> None:
        ours, theirs = socket.socketpair()
        self._process = os.fork()
        if not self._process:
            ours.close()
            _serve(Channel(theirs))
        theirs.close()
        self._channel = Channel(ours)

    def encoded(self, what: str, create: bool, fields: dict[str, Any]) -> bytes:
        try:
            self._channel.send((what, create, fields))
            answer = self._channel.next()
        except (EOFError, OSError):
            answer = "its process was killed"
        if isinstance(answer, str):
            raise FluidbedError(f"pyroute2 could not encode a {what}: {answer}")
        return bytes(answer)

    def close(self) -> None:
        self._channel.socket.close()
        os.waitpid(self._process, 0)


def _serve(channel: Channel) -> NoReturn:
    try:
        from testbed.network.encoding import encoded

        while True:
            channel.send(encoded(*channel.next()))
    except Exception as error:
        with suppress(EOFError, OSError):  # the usual end
            channel.send(f"{type(error).__name__}: {error}")
            channel.next()  # or the request that comes next would find nobody
    finally:
        os._exit(0)
