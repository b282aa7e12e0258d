"""How long the theory takes: the 200 s ladder simulated, and a large network predicted."""

import resource
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from testbed.simulate import simulate
from testbed.theory import predict
from topologies import Scenario, dumbbell
from topologies.plan import Plan

LINKS, GROUPS = 100, 1000


def ladder() -> Scenario:
    return dumbbell(
        rate="2Gbit",
        rtts=["40ms", "80ms", "120ms", "160ms", "200ms"],
        count=[32, 32, 64, 128, 256],
        starts=["0s", "40s", "80s", "120s", "160s"],
        aqm={"law": "virtual-delay"},
        buffer="100000p",
        duration="200s",
        packet_size="1000B",
    )


def ring(source: dict[str, Any], aqm: dict[str, Any]) -> Plan:
    """Every link of a ring is a bottleneck, and each group crosses one to four of them."""
    rng = np.random.default_rng(1)
    links = [
        {
            "from": f"n{i}",
            "to": f"n{(i + 1) % LINKS}",
            "rate": f"{rng.integers(100, 400)}Mbit",
            "delay": f"{rng.integers(5, 30)}ms",
            "buffer": "10000p",
            "aqm": aqm,
        }
        for i in range(LINKS)
    ]
    flows = []
    for i in range(GROUPS):
        hops = 1 if i < LINKS else rng.integers(1, 5)
        ends = {"from": f"n{i % LINKS}", "to": f"n{(i + hops) % LINKS}"}
        flows.append({"name": f"g{i}", **ends, "count": 2, "source": source})
    return Scenario.model_validate({"duration": "10s", "links": links, "flows": flows}).plan()


def timed(what: str, work: Callable[[], Any]) -> Any:
    wall, cpu = time.perf_counter(), time.process_time()
    result = work()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{what}: {wall:.1f} s ({cpu:.1f} s of CPU), peak memory {peak:.0f} MB")
    return result


def predicted(plan: Plan) -> dict[str, Any]:
    return dict(predict(plan).to_json()["phases"][0])


def main() -> None:
    for source, aqm in (
        ({"law": "primal-dual", "M": 4}, {"law": "virtual-delay"}),
        ({"law": "tcp", "ecn": True}, {"law": "pi"}),
    ):
        what = f"predict {LINKS} links and {GROUPS} groups, {source['law']} under {aqm['law']}"
        phase = timed(what, partial(predicted, ring(source, aqm)))
        if (margin := phase["stability"]["gain_margin"]) is None:
            raise SystemExit(f"no margin was found: {phase['stability']}")
        congested = sum(bool(link["mark_prob"]) for link in phase["links"].values())
        print(f"  {congested} bottlenecks, gain margin {margin:.3g}")
    with tempfile.TemporaryDirectory() as folder:
        work = partial(simulate, ladder(), Path(folder, "ladder"), report=False)
        result = timed("simulate the 200 s ladder at 2 Gbit/s, without the page", work)
        if result.status != "complete":
            raise SystemExit(f"the simulation failed: {result.problems}")


if __name__ == "__main__":
    main()
