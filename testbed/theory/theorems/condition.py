"""A theorem's condition, and the checks of whether a theorem speaks of a network at all."""

import operator
from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.theory.equilibrium import Operating

_RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@dataclass(frozen=True)
class Condition:
    theorem: str  # it holds if all of its conditions do
    name: str
    left: float
    relation: str
    right: float
    holds: bool
    text: str
    covers_loop: bool  # false if the theorem is about a simpler model than the one judged


@dataclass(frozen=True)
class Theorem:
    name: str
    covers_loop: bool = True

    def needs(self, what: str, left: Any, relation: str, right: Any, text: str) -> Condition:
        left, right = float(left), float(right)
        # A parameter set to the bound itself, such as 0.1 against 1/10, must not fail by rounding.
        equal = "=" in relation and abs(left - right) <= 1e-12 * abs(right)
        holds = equal or _RELATIONS[relation](left, right)
        name = f"{self.name}: {what}"
        return Condition(self.name, name, left, relation, right, holds, text, self.covers_loop)

    def full_rank(self, point: Operating) -> Condition:
        text = "the rank of the routing matrix, against the number of bottlenecks"
        return self.needs("full rank", point.rank, ">=", len(point.bottlenecks), text)


def guaranteed(conditions: list[Condition]) -> bool:
    """Whether all the conditions of some theorem hold."""
    proven = {each.theorem for each in conditions if each.covers_loop}
    return bool(proven - {each.theorem for each in conditions if not each.holds})


@dataclass(frozen=True)
class Members:
    """The sources that cross a bottleneck, and the bottlenecks' laws."""

    sources: np.ndarray
    laws: list[Any]
    aqms: list[Any]
    crossed: np.ndarray  # how many bottlenecks each of them crosses

    @classmethod
    def of(
        cls, point: Operating, laws: tuple[type, ...], aqms: tuple[type, ...], queued: bool = False
    ) -> "Members | None":
        """None unless these very laws, and no subclass with other dynamics, make up the loop."""
        net, links = point.network, point.bottlenecks
        if not len(links) or point.adapting.any() or not point.regulating[links].all():
            return None
        if point.full[links].any() or (point.queued[links] != queued).any():
            return None
        crossed = point.routing.sum(axis=0)
        sources = np.flatnonzero(crossed)
        found = cls(
            sources,
            [net.sources[at].group.law for at in sources],
            [net.links[at].aqm for at in links],
            crossed[sources],
        )
        fitting = {type(law) for law in found.laws} <= set(laws)
        return found if fitting and {type(law) for law in found.aqms} <= set(aqms) else None
