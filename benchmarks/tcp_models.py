"""`predict` against the kernel's own Reno and CUBIC, over buffers, losses and RTTs."""

import itertools
import math
from typing import Any

from benchmarks.common import Paths, apart, running, verdict
from testbed.api import predict

BDPS, UTILIZATION = (0.1, 0.25, 0.5, 1, 2), 0.06
LOSSES, RTTS_MS, RATE = (0.0005, 0.002, 0.01), (20, 60, 200), 0.2


def compare(paths: Paths, seconds: int, metric: str, allowed: float) -> None:
    scenario = apart(paths, seconds)
    (phase,) = predict(scenario).to_json()["phases"]
    errors = []
    with running(scenario, retry=2) as result:
        during = seconds / 4, seconds
        for name in paths:
            if metric == "rate":
                theory = phase["flows"][name]["rate_bps"] / 1e6
                measured = result.metric(metric, flows=name, during=during) / 1e6
            else:
                theory = phase["links"][name]["rate_bps"] / phase["links"][name]["capacity_bps"]
                measured = result.metric(metric, link=name, during=during)
            errors.append(theory / measured - 1)
            print(
                f"  {name:28} {metric} {measured:6.3f}, predicted {theory:6.3f}, {errors[-1]:+.1%}"
            )
        print(f"{min(errors):+.1%} to {max(errors):+.1%}, allowed {allowed:.0%}; {verdict(result)}")


def buffers() -> None:
    """One Reno flow on 12 Mbit/s with an RTT of 50 ms, which is a BDP of 50 packets."""
    link, reno = {"rate": "12Mbit", "delay": "25ms"}, {"source": {"law": "tcp", "cc": "reno"}}
    paths = {
        f"buffer of {b} BDP": (link | {"buffer": f"{round(50 * b)}p"}, {"": reno}) for b in BDPS
    }
    compare(paths, 60, "utilization", UTILIZATION)


def losses(cc: str) -> None:
    """A slow path gets more flows, so that every cell sees enough losses for a steady mean."""
    paths: Paths = {}
    for loss, rtt in itertools.product(LOSSES, RTTS_MS):
        count = math.ceil(rtt / 30)
        flows: dict[str, Any] = {"source": {"law": "tcp", "cc": cc}, "count": count}
        # The rate only ends slow start; it is five times what Reno takes.
        rate = 5 * count * math.sqrt(1.5 / loss) / (rtt / 1000)
        link = {"delay": f"{rtt / 2}ms", "loss": loss, "rate": f"{rate:.0f}pps"}
        paths[f"{cc}, loss {loss:.2%}, {rtt} ms"] = link, {"": flows}
    compare(paths, 120, "rate", RATE)


def main() -> None:
    buffers()
    for cc in "reno", "cubic":
        losses(cc)
