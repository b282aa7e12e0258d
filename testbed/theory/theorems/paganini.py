"""Paganini, Wang, Doyle and Low (2005): Theorems 1, 3 and 4."""

import math

from agents.laws.dual import Dual
from agents.laws.primal_dual import PrimalDual
from agents.laws.virtual_delay import VirtualDelay
from testbed.theory.equilibrium import Operating
from testbed.theory.theorems.condition import Condition, Members, Theorem

ETA = 1 / math.tan(1)
GAIN = "the largest alpha, scaled by the bottlenecks on its route over M"


def alpha_bound(eta: float) -> float:
    """1/g(eta) in the proof of Theorem 3: what the slow loop leaves of pi/2."""
    return (math.pi / 2 - math.atan(eta)) / math.hypot(1, eta)


def conditions(point: Operating) -> list[Condition]:
    found = Members.of(point, (Dual,), (VirtualDelay,))
    slow = Members.of(point, (PrimalDual,), (VirtualDelay,))
    if (members := found or slow) is None:
        return []
    # A source that has measured less than the present RTT reacts that much more strongly.
    excess = (point.rtt / point.network.least_rtt)[members.sources]
    alpha = ([law.alpha / law.M for law in members.laws] * members.crossed * excess).max()
    theorem = Theorem("Paganini Theorem 1" if found else "Paganini Theorems 1, 3 and 4")
    listed = [theorem.needs("alpha", alpha, "<", math.pi / 2, GAIN), theorem.full_rank(point)]
    if slow:
        zeros = [law.beta * law.M / law.alpha for law in slow.laws]
        eta = max(zeros) * point.rtt[slow.sources].max()
        listed += [
            theorem.needs("z tau", eta, "<", ETA, "z = beta M / alpha, times the longest RTT"),
            theorem.needs("alpha at this z", alpha, "<", alpha_bound(eta), GAIN),
            theorem.needs("one z", max(zeros), "<=", min(zeros), "the largest z and the least"),
        ]
    return listed
