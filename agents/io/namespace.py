"""Network namespaces as file descriptors. They have no name, and go with their last holder."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from agents.io.libc import checked, libc

CLONE_NEWNET = 0x40000000


def current() -> int:
    # Not /proc/PID, which the netns package uses: in a run's PID namespace that is a stranger.
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


@contextmanager
def _returning() -> Iterator[None]:
    home = current()
    try:
        yield
    finally:
        checked(libc.setns(home, CLONE_NEWNET))
        os.close(home)


def create() -> int:
    with _returning():
        checked(libc.unshare(CLONE_NEWNET))
        return current()


@contextmanager
def entered(namespace: int) -> Iterator[None]:
    """Sockets and processes made inside the block stay in the namespace."""
    with _returning():
        checked(libc.setns(namespace, CLONE_NEWNET))
        yield
