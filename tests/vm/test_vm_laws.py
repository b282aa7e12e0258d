"""The delay law and DBA with netem, and the same scenario with the delay line."""

from functools import cache

import pytest

pytestmark = pytest.mark.long

K, REST = 10, (5, 9)  # the queue is still filling at 4 s
DELAY_LAW = {"law": "queueing-delay", "K": K, "beta": 1.6, "base_rtt": "true"}
PATHS = {
    "delay": ({"rate": "1.6Mbit", "delay": "15ms"}, {"count": 2, "source": DELAY_LAW}),
    "decay": (
        {"rate": "4Mbit", "delay": "5ms", "capacity": {"law": "dba", "min": "1Mbit"}},
        {"source": {"law": "cbr", "rate": "80kbit"}},
    ),
}


@pytest.fixture(scope="module")
def with_backend(run_paths):
    @cache
    def run(backend):
        result = run_paths(backend, PATHS, duration="9s", delay_backend=backend)
        assert result.run["backends"]["delay"] == backend
        return result

    return run


def test_the_delay_law_keeps_k_packets_a_flow_queued(with_backend, figure):
    result = with_backend("netem")
    assert figure(result, "utilization", link="delay", during=REST) >= 0.99
    assert figure(result, "queue", link="delay", during=REST) == pytest.approx(2 * K, rel=0.1)
    assert figure(result, "jain", flows="delay", during=REST) >= 0.99


def test_dba_decays_with_an_empty_queue(with_backend, figure):
    result = with_backend("netem")
    assert figure(result, "decay_time", link="decay") == pytest.approx(50, rel=0.1)
    assert figure(result, "rate", flows="decay") == pytest.approx(80e3, rel=0.02)


@pytest.mark.parametrize("group", PATHS)
def test_netem_and_the_delay_line_agree(with_backend, figure, group):
    both = with_backend("netem"), with_backend("nfqueue")
    rates = [figure(result, "rate", flows=group) for result in both]
    rtts = [figure(result, "rtt", flows=group, during=REST) for result in both]
    assert rates[0] == pytest.approx(rates[1], rel=0.03)
    assert rtts[0] == pytest.approx(rtts[1], abs=0.0005)
