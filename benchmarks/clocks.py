"""The real clock against the virtual one, on the second half of every phase.

`python -m benchmarks.clocks [SCENARIO...]` takes others than the usual four.
"""

import math
import sys

from benchmarks.common import running, verdict
from testbed.results import Result
from topologies import load
from topologies.plan import Plan

SCENARIOS = ("demo", "parking-lot", "gan-cbr", "ladder-delay-small-true")
ALLOWED = {"rate": 0.02, "price": 0.03}


def figures(plan: Plan, result: Result) -> dict[tuple[str, str, float], float]:
    """Each running group's rate and each link's price, by metric, name and the phase's end."""
    priced = result.links.link[result.links.price > 0].unique()
    found = {}
    for phase in plan.phases:
        during = (phase.start + phase.stop) / 2, phase.stop
        for name in (plan.groups[index].name for index in phase.groups):
            found["rate", name, phase.stop] = result.metric("rate", flows=name, during=during)
        for name in priced:
            found["price", name, phase.stop] = result.metric("price", link=name, during=during)
    return found


def compare(name: str) -> None:
    real, virtual = (load(name, {"clock": clock}) for clock in ("real", "virtual"))
    with running(real, retry=1) as result:
        print(f"{name}: {verdict(result)}")
        measured = figures(real.plan(), result)
    with running(virtual) as result:
        exact = figures(virtual.plan(), result)
    for metric, allowed in ALLOWED.items():
        errors = {
            key: measured.get(key, math.nan) / value - 1
            for key, value in exact.items()
            if key[0] == metric and value > 0
        }
        if errors:
            (_, of, stop), worst = max(errors.items(), key=lambda item: abs(item[1]))
            print(
                f"  worst {metric}: {worst:+.1%}, of {of} before {stop:g} s; allowed {allowed:.0%}",
                flush=True,
            )


def main(*names: str) -> None:
    for name in names or SCENARIOS:
        compare(name)


if __name__ == "__main__":
    main(*sys.argv[1:])
