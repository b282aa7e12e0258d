"""The UDP senders against their RFCs, and the whole sending agent on a link without sockets."""

import math
from collections import deque
from unittest.mock import patch

import numpy as np
import pytest

from agents import wire
from agents.hosts.scoreboard import Entry, Scoreboard
from agents.hosts.udp import UdpHosts
from agents.laws import Ack, AckLaw, SourceLaw, State
from agents.laws.base import LawError
from agents.laws.udp_bbr import UdpBbr
from agents.laws.udp_cubic import UdpCubic
from agents.laws.udp_prague import UdpPrague
from agents.laws.udp_reno import UdpReno
from agents.spec import FlowGroup, Settings

approx = pytest.approx


def round_trip(law, flow, ack, rtt=0.1, marked=0, lost=0):
    """Acknowledge a window's packets one by one, of which the first are lost or marked."""
    count = round(flow.window)
    for number in range(count):
        ack.now, ack.sequence = ack.now + rtt / count, ack.sequence + 1
        ack.rtt = ack.smooth_rtt = ack.base_rtt = rtt
        ack.in_flight, ack.sent = flow.window, ack.sequence + count
        ack.lost, ack.marked = int(number < lost), int(number < marked)
        ack.acked, ack.new_round = 1 - ack.lost, number == 0
        ack.last_lost = ack.sequence if ack.lost else ack.last_lost
        ack.last_marked = ack.sequence if ack.marked else ack.last_marked
        law.on_ack(flow, ack)
    return flow.window


def opened(law, **values):
    flow = law.open()
    vars(flow).update(values)
    return law, flow, Ack()


def test_reno_doubles_then_halves_once_for_many_losses_then_adds_one():
    run = opened(UdpReno())
    assert [round_trip(*run) for _ in range(3)] == [20, 40, 80]
    assert round_trip(*run, lost=5) == 40
    assert round_trip(*run) == approx(41, abs=0.05)
    assert round_trip(*run, marked=3) == approx(20.5, abs=0.05)


def test_reno_starts_again_from_one_packet_after_a_timeout():
    law, flow, ack = opened(UdpReno(), window=16.0)
    law.on_timeout(flow, ack)
    law.on_timeout(flow, ack)
    assert [round_trip(law, flow, ack) for _ in range(4)] == approx([2, 4, 8, 9], abs=0.06)


def test_cubic_follows_its_curve_through_the_last_maximum():
    run = opened(UdpCubic(), window=250.0)
    assert round_trip(*run, rtt=0.2, lost=1) == approx(175)
    windows = [round_trip(*run, rtt=0.2) for _ in range(50)]
    curve = [0.4 * (0.2 * n - (75 / 0.4) ** (1 / 3)) ** 3 + 250 for n in range(1, 51)]
    assert windows == approx(curve, rel=0.02)


def test_cubic_keeps_up_with_reno_on_a_short_path():
    run = opened(UdpCubic(), window=100.0)
    round_trip(*run, rtt=0.001, lost=1)
    assert [round_trip(*run, rtt=0.001) for _ in range(17)][-1] == approx(70 + 9, abs=0.2)


@pytest.mark.parametrize(("rfc", "growth"), [(False, 9 / 17), (True, 1)])
def test_past_its_maximum_cubic_grows_as_the_kernels_or_as_the_rfc_says(rfc, growth):
    run = opened(UdpCubic(rfc_growth=rfc), window=20.0)
    round_trip(*run, rtt=0.001, lost=1)
    windows = [round_trip(*run, rtt=0.001) for _ in range(40)]
    assert (windows[-1] - windows[-11]) / 10 == approx(growth, rel=0.05)


@pytest.mark.parametrize(("fast", "maximum"), [(True, 59.5), (False, 70)])
def test_cubic_gives_way_when_its_maximum_falls(fast, maximum):
    run = opened(UdpCubic(fast_convergence=fast), window=70.0, w_max=100.0)
    round_trip(*run, lost=1)
    assert run[1].w_max == approx(maximum)


def test_prague_backs_off_by_half_of_alpha_and_halves_on_loss():
    run = opened(UdpPrague(), window=100.0, threshold=100.0, alpha=0.2, round_end=99)
    assert round_trip(*run, marked=10) == approx(90 + 1, abs=0.02)
    assert run[1].alpha == approx(0.2 + (0.1 - 0.2) / 16)
    assert round_trip(*run, lost=2) == approx(45.5, abs=0.05)


def test_prague_grows_more_slowly_under_its_virtual_rtt():
    run = opened(UdpPrague(), window=100.0, threshold=100.0)
    assert round_trip(*run, rtt=0.005) == approx(100 + (5 / 25) ** 2, abs=1e-3)


def losses(order, gap=0.001, unheard=()):
    """What is declared lost at each arrival, with an RTT of 100 ms."""
    board, found = Scoreboard(0, 0, 0, lambda: 0.5), []
    for count, sequence in enumerate(order, 1):
        if sequence not in unheard:
            now = 0.1 + count * gap
            board.take([Entry(sequence, 0, count, 0, 0.1, now)], 100, now)
            found.append(board.ack.lost)
    return found


def test_a_gap_is_a_loss_after_three_later_packets_or_a_quarter_of_an_rtt():
    assert losses([0, 2, 3, 4, 5]) == [0, 0, 0, 1, 0]
    assert losses([0, 2, 3], gap=0.03) == [0, 0, 1]


def test_a_lost_ack_is_no_lost_packet():
    assert not any(losses(range(10), unheard=(2, 3)))


def test_reordering_that_has_been_seen_is_waited_for():
    assert not any(losses([0, 2, 1, 4, 5, 6, 7, 8, 3, 9]))
    assert sum(losses([0, 2, 1, *range(4, 40)])) == 1


class Path:
    """The agent, with a drop-tail link of 1000 packets/s and 40 ms in place of its sockets."""

    def __init__(self, *laws, seconds, buffer=100, loss=0.0, size=math.inf, rtt=0.04):
        flow = (1, 0.0, 1e9, np.zeros(1), np.array([size]), 0, 0, 0, 0, ((0.0, rtt),), 8e6, 0.001)
        groups = [FlowGroup(i, f"g{i}", law, *flow) for i, law in enumerate(laws)]
        settings = Settings(seconds, 0.1, 1.0, 1000, 1e6, 1, False, virtual=True, tick=0.002)
        with patch("agents.hosts.udp.Endpoints"), patch("agents.hosts.udp.Transmitter"):
            hosts = self.hosts = UdpHosts(settings, groups)
        hosts._endpoints = hosts._transmitter = self
        hosts.clock.now = lambda: self.time
        self.buffer, self.loss, self.rtt, self.rng = buffer, loss, rtt, np.random.default_rng(1)
        self.data, self.acks, self.free, self.delivered = deque(), deque(), 0.0, []
        for self.time in np.arange(0, seconds, settings.tick).tolist():
            self.collect()
            hosts.step(self.time)
        self.delivered = np.array(self.delivered).reshape(-1, 3)

    def send(self, clock, flows, sequences, times):
        for time, flow, sequence in sorted(zip(times, flows, sequences, strict=True)):
            if self.free - time <= self.buffer * 0.001 and self.rng.random() >= self.loss:
                self.free = max(self.free, time) + 0.001
                header = wire.DATA_TAG, flow, sequence, round(time * 1e6)
                self.data.append((self.free + self.rtt / 2, header))
                self.delivered.append((time, flow, self.free - 0.001 - time))

    def acknowledge(self, group, ack):
        self.acks.append((self.time + self.rtt / 2, ack))

    def collect(self):
        come = []
        while self.data and self.data[0][0] <= self.time:
            come.append(self.data.popleft())
        if come:
            times, headers = map(np.array, zip(*come, strict=True))
            self.hosts._data.append((times, headers, *np.tile([[972], [0]], len(come))))
        while self.acks and self.acks[0][0] <= self.time:
            self.hosts._acks.append(self.acks.popleft())

    def waits(self, start, stop, flow=0):
        times, flows, waits = self.delivered.T
        return waits[(start <= times) & (times < stop) & (flows == flow)]

    def rate(self, start, stop, flow=0):
        return len(self.waits(start, stop, flow)) / (stop - start)


def test_bbr_fills_the_link_with_a_short_queue_and_holds_back_to_probe_the_rtt():
    path = Path(UdpBbr(probe_rtt_interval=3), seconds=4.5, buffer=400)
    assert path.rate(1.5, 3) == approx(1000, rel=0.02)
    assert path.waits(1.5, 3).mean() < 0.01
    assert min(len(path.waits(t, t + 0.1)) for t in np.arange(3, 4, 0.01)) == 2 * 4  # two RTTs
    assert path.rate(4, 4.5) == approx(1000, rel=0.05)


def test_bbr_ignores_random_loss():
    assert Path(UdpBbr(), seconds=3, loss=0.03).rate(1, 3) > 950


def test_a_finite_flow_replaces_what_it_loses():
    assert len(Path(UdpReno(), seconds=3, loss=0.1, size=50_000).delivered) == 50


@pytest.mark.parametrize(
    ("window", "pacing_rate", "rate"), [(100, 300, 300), (20, 900, 20 / 0.041)]
)
def test_a_law_on_a_timer_sets_both_and_reads_what_is_delivered(window, pacing_rate, rate):
    seen = []

    class Both(SourceLaw):
        paces = True

        def start(self, n):
            return State(window=np.full(n, window), pacing_rate=np.full(n, pacing_rate))

        def update(self, state, feedback):
            seen.append((feedback.delivery_rate[0], feedback.in_flight[0]))

    assert Path(Both(), seconds=1.5).rate(0.5, 1.5) == approx(rate, rel=0.05)
    delivery_rate, in_flight = np.mean(seen[50:], axis=0)
    assert delivery_rate == approx(rate, rel=0.05)
    assert in_flight == approx(rate * 0.041, rel=0.12)


@pytest.mark.parametrize(
    ("on_ack", "message"),
    [
        (lambda self, flow, ack: flow.windw, "raised AttributeError.*windw"),
        (lambda self, flow, ack: setattr(flow, "window", math.nan), "set window to nan"),
        (lambda self, flow, ack: setattr(flow, "pacing_rate", 0), "set pacing_rate to 0"),
    ],
)
def test_a_mistake_is_blamed_on_the_law(on_ack, message):
    with pytest.raises(LawError, match=f"law Mine {message}"):
        Path(type("Mine", (AckLaw,), {"on_ack": on_ack})(), seconds=0.1)
