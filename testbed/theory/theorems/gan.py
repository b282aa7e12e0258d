"""Gan, Walid and Low (2012): conditions C1 to C7.

Their sources sit on their demand curves and their queues are not averaged, so these are listed
but do not count as a guarantee for the loop that is judged.
"""

import math

import numpy as np

from agents.laws.dba import Dba, QueueFollower
from agents.laws.red import Red
from testbed.theory.equilibrium import Operating
from testbed.theory.theorems.condition import Condition, Theorem


def conditions(point: Operating) -> list[Condition]:
    net = point.network
    pairs = [
        (float(net.max_capacity[at]), link.capacity, link.aqm)
        for at, link in enumerate(net.links)
        if isinstance(link.capacity, QueueFollower) and isinstance(link.aqm, Red)
    ]
    if not pairs:
        return []
    first = Theorem("Gan Theorem 1", covers_loop=False)
    target, floor = max(
        ((dba.target_delay * top, red.min) for top, dba, red in pairs), key=lambda p: p[0] - p[1]
    )
    delay = min(dba.target_delay for _, dba, _ in pairs)
    listed = [
        first.needs("C1", delay, ">", 0, "D, the slope of the target queue"),
        first.needs("C2", target, "<", floor, "D times the top capacity, against RED's min"),
    ]
    fall = point.rate - point.demand(point.q * (1 + 1e-6), point.rtt)
    elastic = net.responsive & (fall > 0)
    if not elastic.any():
        return listed
    u = (point.q * 1e-6 / fall)[elastic].min()
    tau = point.rtt[elastic].max()
    slopes = np.array([red.slope(red.min) for _, _, red in pairs])
    v = min(dba.target_delay * slope for (_, dba, _), slope in zip(pairs, slopes, strict=True))
    speed = max(
        dba.speed if isinstance(dba, Dba) else dba.delta2 / dba.interval**2 for _, dba, _ in pairs
    )
    flows = net.count[net.responsive].sum()
    fourth = Theorem("Gan Theorems 3 and 4", covers_loop=False)
    curved = "the least -U'' at the equilibrium"
    return [
        *listed,
        first.needs("C3", u, ">", 0, curved),
        fourth.needs("C3", u, ">", 0, curved),
        fourth.needs("C4", v, ">", 0, "V'': D times RED's slope"),
        fourth.needs("C5", tau, "<=", tau, "the longest RTT is the bound that C6 and C7 use"),
        fourth.needs(
            "C6",
            slopes.max(),
            "<",
            u / (flows * len(pairs) * tau),
            "RED's slope, against u/(N L tau)",
        ),
        fourth.needs(
            "C7",
            speed,
            "<",
            math.pi * (math.pi - 2) / (4 * tau**2),
            "beta gamma = delta/T^2, against pi (pi - 2)/(4 tau^2)",
        ),
    ]
