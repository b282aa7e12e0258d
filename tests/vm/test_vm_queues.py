"""Our per-packet queue laws beside the kernel's own, with the same parameters and kernel CUBIC."""

import pytest

LINK = {"rate": "4Mbit", "delay": "20ms", "buffer": "200p"}
CUBIC = {"count": 3, "source": {"law": "tcp", "cc": "cubic"}}
KERNEL = {
    "codel": "codel target 5ms interval 100ms noecn",
    "pie": "pie target 15ms tupdate 15ms noecn",
    "fq-codel": "fq_codel target 5ms interval 100ms quantum 1514 noecn",
}
SETTLED = (5, 25)


@pytest.mark.long
@pytest.mark.parametrize("law", KERNEL)
def test_a_queue_law_gives_the_kernels_throughput_and_delay(run_paths, figure, law):
    kind, *options = KERNEL[law].split()
    paths = {
        "ours": (LINK | {"aqm": law}, CUBIC),
        "kernel": (LINK | {"aqm": {"law": "qdisc", "kind": kind, "options": options}}, CUBIC),
    }
    result = run_paths(kind, paths, duration=f"{SETTLED[1]}s")
    rates, delays = (
        [figure(result, metric, link=name, during=SETTLED) for name in paths]
        for metric in ("rate", "queue_delay")
    )
    assert rates[0] == pytest.approx(rates[1], rel=0.03)
    assert delays[0] == pytest.approx(delays[1], rel=0.25, abs=0.001)
