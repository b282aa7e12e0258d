"""The papers' sufficient conditions. One that fails means "not guaranteed", never "unstable"."""

from testbed.theory.equilibrium import Operating
from testbed.theory.theorems import chen, gan, han, paganini, vinnicombe
from testbed.theory.theorems.condition import Condition, guaranteed

__all__ = ["Condition", "conditions", "guaranteed"]


def conditions(point: Operating) -> list[Condition]:
    """Those of every theorem whose kind of network this is."""
    papers = (paganini, vinnicombe, chen, gan, han)
    return [condition for paper in papers for condition in paper.conditions(point)]
