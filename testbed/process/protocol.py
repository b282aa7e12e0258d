"""What the caller and the supervisor say to each other, besides the agents' records."""

from pathlib import Path
from typing import NamedTuple

from testbed.network.routes import Table
from topologies.plan import Plan


class Build(NamedTuple):
    plan: Plan
    routes: dict[str, Table]  # by node
    flows: bool  # whether the plan's flows run
    guests: bool  # whether programs may send from any node to any other


class Built(NamedTuple):
    backends: dict[str, str]
    namespaces: dict[str, str]  # each node's, as a path
    addresses: dict[str, str]
    process: int  # the supervisor's id outside its namespace


class Start(NamedTuple):
    logs: dict[int, Path]  # by group
    captures: dict[int, Path]  # by direction
    outs: dict[int, Path] = {}  # by group
    environment: dict[str, str] = {}  # of the groups' programs


class Started(NamedTuple):
    origin: float  # time.monotonic() at scenario time 0


class Balance(NamedTuple):
    """The last message: every packet of the run, accounted for."""

    sent: int
    delivered: int
    dropped: int
    in_flight: int
    uncertain: int  # packets that moved while they were being counted
