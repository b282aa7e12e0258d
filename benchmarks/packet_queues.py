"""Whether each per-packet queue law is valid in real time at 100 Mbit/s of 1500-byte packets."""

from benchmarks.common import running, two_links, verdict

LAWS, TRIES = ("codel", "pie", "fq-codel", "dualpi2"), 3


def valid(law: str) -> bool:
    flows = {"count": 8, "source": {"law": "tcp", "cc": "cubic"}}
    core = {"rate": "100Mbit", "aqm": {"law": law}}
    with running(two_links(flows, core, "10ms", duration="10s", packet_size="1500B")) as result:
        router = result.run["evidence"]["agents"]["router"]
        print(
            f"  {law:8}: utilization {result.metric('utilization', link='core'):.3f}, "
            f"queueing delay {1000 * result.metric('queue_delay', link='core'):.1f} ms, "
            f"router's CPU {router['cpu_share']:.0%}, {verdict(result)}",
            flush=True,
        )
        return result.valid


def main() -> None:
    # In turns, so that the machine's moods hit all alike.
    tries = [[valid(law) for law in LAWS] for _ in range(TRIES)]
    for law, found in zip(LAWS, zip(*tries, strict=True), strict=True):
        print(f"{law}: valid in {sum(found)} of {TRIES} tries")
