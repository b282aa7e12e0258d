"""Marking through NFQUEUE with netem. It runs first, so it must load every module for itself."""

from pathlib import Path

import pytest

pytestmark = pytest.mark.long

K, FLOWS, PACKETS = 10, 2, 400
NEEDED = {"veth", "sch_htb", "sch_netem", "nf_tables", "nfnetlink_queue", "xt_NFQUEUE"}


def loaded():
    return {line.split()[0] for line in Path("/proc/modules").read_text().splitlines()}


AT_BOOT = loaded()


@pytest.fixture(scope="module")
def result(run_paths):
    # A long path, since the slow guest adds several milliseconds to the loop.
    link = {"rate": f"{PACKETS}pps", "delay": "80ms", "aqm": "virtual-delay"}
    flows = {"count": FLOWS, "source": {"law": "primal-dual", "K": K, "beta": 1.4}}
    return run_paths("ecn", {"core": (link, flows)}, duration="16s")


def test_modules_load_when_needed(result):
    assert not NEEDED & AT_BOOT
    assert loaded() >= NEEDED


def test_the_link_rests_at_its_target_with_the_price_of_the_theory(result, figure):
    assert result.run["backends"]["delay"] == "netem"
    assert figure(result, "utilization", link="core") == pytest.approx(0.95, abs=0.01)
    assert figure(result, "jain") >= 0.99
    assert figure(result, "price", link="core") == pytest.approx(
        K * FLOWS / (0.95 * PACKETS), rel=0.1
    )
    assert figure(result, "queue", link="core") < 5  # packets; the delay law would keep 20
    assert figure(result, "drops", link="core", during=(0, 16)) == 0


def test_receivers_see_ce_as_often_as_the_link_marks(result, figure):
    chance = figure(result, "mark_prob", link="core")
    assert 0.3 < chance < 0.7
    assert figure(result, "marked") == pytest.approx(chance, abs=0.04)
