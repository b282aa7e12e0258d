"""The highest rate at which 512 primal-dual flows run in real time and valid."""

from benchmarks.common import running, two_links, verdict

RATES_MBIT = (125, 175, 250, 375, 500, 625, 750, 1000, 1500, 2000)
LOWEST = {"htb": 125, "agent": 375}


def main() -> None:
    for shaper, lowest in LOWEST.items():
        best = 0
        for rate in RATES_MBIT[RATES_MBIT.index(lowest) :]:
            # K grows with the rate, so that the price, and with it the loop, stays the same.
            flows = {"count": 512, "source": {"law": "primal-dual", "K": rate / 40}}
            core = {"rate": f"{rate}Mbit", "shaper": shaper, "aqm": {"law": "virtual-delay"}}
            with running(two_links(flows, core, "100ms", duration="20s")) as result:
                agents = result.run["evidence"]["agents"]
                print(
                    f"{shaper:5} {rate:4} Mbit/s: "
                    f"utilization {result.metric('utilization', link='core'):.3f}, "
                    f"Jain {result.metric('jain'):.4f}, CPU "
                    + " + ".join(f"{agent['cpu_share']:.0%}" for agent in agents.values())
                    + f", {verdict(result)}",
                    flush=True,
                )
                if not result.valid:
                    break
                best = rate
        print(f"{shaper}: {best} Mbit/s, {best / 2000:.0%} of the paper's 2 Gbit/s")
