"""The highest rate at which 512 primal-dual flows run in real time and valid."""

from benchmarks.common import processors, running, two_links, verdict

RATES_MBIT = (250, 500, 625, 750, 875, 1000, 1500, 2000)


def main() -> None:
    best = 0
    for rate in RATES_MBIT:
        # K grows with the rate, so that the price, and with it the loop, stays the same.
        flows = {"count": 512, "source": {"law": "primal-dual", "K": rate / 40}}
        core = {"rate": f"{rate}Mbit", "aqm": {"law": "virtual-delay"}}
        with running(two_links(flows, core, "100ms", duration="20s")) as result:
            print(
                f"{rate:4} Mbit/s: utilization {result.metric('utilization', link='core'):.3f}, "
                f"Jain {result.metric('jain'):.4f}, {processors(result)}, {verdict(result)}",
                flush=True,
            )
            if not result.valid:
                break
            best = rate
    print(f"{best} Mbit/s, {best / 2000:.0%} of the paper's 2 Gbit/s")
