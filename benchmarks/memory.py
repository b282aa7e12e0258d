"""How the agents' memory and time grow with the duration and with the number of flows."""

from benchmarks.common import running, two_links, verdict


def measure(flows: int, seconds: int) -> tuple[float, float]:
    group = {"count": flows, "source": {"law": "primal-dual", "K": 2}}
    core = {"rate": f"{50 * flows}pps", "aqm": {"law": "virtual-delay"}}
    with running(two_links(group, core, "100ms", duration=f"{seconds}s")) as result:
        agents = result.run["evidence"]["agents"].values()
        memory = sum(agent["peak_memory_bytes"] for agent in agents) / 1e6
        cpu = sum(agent["cpu_share"] for agent in agents)
        print(f"{flows:4} flows, {seconds:2} s: {memory:.1f} MB, CPU {cpu:.0%}, {verdict(result)}")
    return memory, cpu


def main() -> None:
    base, longer, wider = measure(40, 6), measure(40, 60), measure(400, 6)
    print(f"ten times the duration: {longer[0] / base[0]:.2f} times the memory")
    memory, cpu = wider[0] / base[0], wider[1] / base[1]
    print(
        f"ten times the flows and packets: {memory:.2f} times the memory, {cpu:.1f} times the CPU"
    )
