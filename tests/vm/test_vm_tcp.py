"""Kernel TCP through the kernel's own queue disciplines, our RED, and DBA."""

from pathlib import Path

import pytest

pytestmark = pytest.mark.long

# 400 ms when full. The guest is slow, and the burst lets htb make up for its late timers.
LINK = {"rate": "4Mbit", "delay": "20ms", "buffer": "200p", "burst": "4kB"}
RENO = {"count": 4, "source": {"law": "tcp", "cc": "reno", "ecn": True}}
OUR_RED = {"law": "red", "min": "10p", "max": "30p", "max_p": 0.1, "average": "250ms"}
# A burst of 50 makes tc average over 128 packets, which is 250 ms here.
RED = "limit 200000 min 10000 max 30000 avpkt 1000 burst 50 bandwidth 4mbit ecn"
# The target is one packet. Left alone, the capacity would fall by a third in five seconds.
DBA = {"law": "dba", "min": "0.5Mbit", "target_delay": "4ms"}


def qdisc(kind, options=""):
    return LINK | {"aqm": {"law": "qdisc", "kind": kind, "options": options.split()}}, RENO


@pytest.fixture(scope="module")
def reds(run_paths):
    paths = {
        "ours": (LINK | {"aqm": OUR_RED}, RENO),
        "red": qdisc("red", f"{RED} probability 0.1"),
        "halved": qdisc("red", f"{RED} probability 0.05"),
    }
    return run_paths("reds", paths, duration="10s")


@pytest.fixture(scope="module")
def others(run_paths):
    """A run of their own, since the guest cannot carry all six links at once."""
    assert "vegas" not in Path("/proc/sys/net/ipv4/tcp_available_congestion_control").read_text()
    paths = {
        "fq_codel": qdisc("fq_codel"),
        "pie": qdisc("pie"),
        "vegas": (LINK | {"rate": "0.5Mbit"}, {"source": {"law": "tcp", "cc": "vegas"}}),
    }
    return run_paths("others", paths, duration="10s")


@pytest.mark.parametrize(
    ("kind", "shortest", "longest"),
    [("red", 0.02, 0.06), ("fq_codel", 0.002, 0.02), ("pie", 0.002, 0.03)],
)
def test_a_kernel_qdisc_holds_the_queue_near_its_target(request, figure, kind, shortest, longest):
    result = request.getfixturevalue("reds" if kind == "red" else "others")
    assert figure(result, "utilization", link=kind) > 0.9
    assert shortest < figure(result, "queue_delay", link=kind) < longest


def test_qdiscs_mark_or_drop_as_set(reds, others, figure):
    assert figure(reds, "drops", link="red") == figure(others, "drops", link="fq_codel") == 0
    assert figure(others, "drops", link="pie") > 0  # pie leaves ECN off unless told


def test_our_red_and_the_kernels_give_like_queues(reds, figure):
    """The kernel spaces its marks evenly, which doubles the probability that it was given."""
    ours, same, halved = (
        figure(reds, "queue", link=name, during=(2, 10)) for name in ("ours", "red", "halved")
    )
    print(f"ours is {ours / same - 1:+.1%} with the same max_p, {ours / halved - 1:+.1%} halved")
    assert ours == pytest.approx(halved, rel=0.2)


def test_a_congestion_control_loads_when_needed(others, figure):
    """Vegas keeps two to four packets queued, where any other here would fill the buffer."""
    assert figure(others, "utilization", link="vegas") > 0.95
    assert figure(others, "queue", link="vegas") < 8


def test_dba_rests_at_the_load_and_costs_no_throughput(run_paths, figure):
    link = LINK | {"rate": "2.5Mbit", "capacity": DBA, "burst": None}
    flows = RENO | {"count": 2, "access": {"rate": "1Mbit", "buffer": "20p"}}
    result = run_paths("dba", {"dba": (link, flows)}, duration="10s")
    assert figure(result, "rate", link="dba") == pytest.approx(2e6, rel=0.02)
    assert figure(result, "capacity", link="dba") == pytest.approx(2e6, rel=0.1)
