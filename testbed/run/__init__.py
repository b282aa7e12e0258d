"""Runs a plan on real packets.

The caller's process writes the results. It starts a keeper, the first process of a PID namespace,
which builds the network and forks the agents. The keeper ends when the caller's end of their
socket closes, however that happens, and the kernel then removes every process and namespace.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from testbed.run.runner import Progress, run

__all__ = ["Progress", "run"]


def __getattr__(name: str) -> Any:
    # On first use, so that the keeper, which lives in this package, loads no more than it needs.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.runner"), name)
