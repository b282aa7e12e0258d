"""The highest rate at which 512 primal-dual flows reach their target in a valid real-time run."""

from benchmarks.common import processors, running, two_links, verdict
from benchmarks.rates import report_highest

RATES_MBIT = (125, 250, 500, 625, 750, 875, 1000, 1250, 1500, 2000)
TARGET, TOLERANCE = 0.95, 0.01


def reaches_target(rate: int) -> bool:
    # K grows with the rate, so that the price, and with it the loop, stays the same.
    flows = {"count": 512, "source": {"law": "primal-dual", "K": rate / 40}}
    core = {"rate": f"{rate}Mbit", "aqm": {"law": "virtual-delay", "target": TARGET}}
    with running(two_links(flows, core, "100ms", duration="20s")) as result:
        used = result.metric("utilization", link="core")
        print(
            f"  {rate:4} Mbit/s: utilization {used:.3f}, Jain {result.metric('jain'):.4f}, "
            f"{processors(result)}, {verdict(result)}",
            flush=True,
        )
        return result.valid and abs(used - TARGET) <= TOLERANCE


def main() -> None:
    report_highest(RATES_MBIT, {"Of the paper's 2000 Mbit/s": reaches_target})
