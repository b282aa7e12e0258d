"""An equilibrium to start the fluid model from."""

from dataclasses import dataclass, field

from agents.laws.base import State


@dataclass(frozen=True)
class LinkRest:
    queue: float = 0.0  # packets, in one lane
    aqm: State | None = None
    capacity: State | None = None
    overflow: float = 0.0  # the share of arrivals lost at a full buffer


@dataclass(frozen=True)
class Rest:
    """The network has been here for ever. For one RTT, each rate is then off by ± `kick`."""

    sources: dict[int, State]  # by group: the state of one flow
    links: dict[int, LinkRest] = field(default_factory=dict)  # by direction
    kick: float = 0.01
