"""Vinnicombe (2002): Proposition 1, Theorem 3, and its form for TCP-like windows."""

import math

from agents.laws.power import Power
from agents.laws.primal import Primal
from agents.laws.tcp_like import TcpLike
from testbed.theory.equilibrium import Operating
from testbed.theory.theorems.condition import Condition, Members, Theorem


def conditions(point: Operating) -> list[Condition]:
    if (members := Members.of(point, (Primal, TcpLike), (Power,))) is None:
        return []
    B = max(aqm.B for aqm in members.aqms)
    gains = [law.gain for law in members.laws if isinstance(law, Primal)]
    increases = [
        law.a * point.source(at).window ** law.n
        for at, law in zip(members.sources, members.laws, strict=True)
        if isinstance(law, TcpLike)
    ]
    listed, theorem = [], Theorem("Vinnicombe Theorem 3")
    if gains:
        if not increases and not any(aqm.smoothing for aqm in members.aqms):
            text = "the largest gain, against pi/(2B)"
            first = Theorem("Vinnicombe Proposition 1")
            listed.append(first.needs("k tau", max(gains), "<=", math.pi / (2 * B), text))
        listed.append(
            theorem.needs("k tau", max(gains), "<=", 1 / B, "the largest gain, against 1/B")
        )
    if increases:
        text = "the largest increase for an ACK, against 1/B"
        listed.append(theorem.needs("a w^n", max(increases), "<", 1 / B, text))
    return listed
