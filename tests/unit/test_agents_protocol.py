"""The sender's and receiver's bookkeeping, with literal times and no sockets."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from agents import wire
from agents.dissector import Ack, AckEntry, Data
from agents.hosts.ledger import Ledger
from agents.hosts.pacer import Pacer
from agents.hosts.receiver import Receiver
from agents.io.batch import BATCH

PAYLOAD = 200
GROUPS = np.array([0, 0, 1])
seeded = settings(derandomize=True, deadline=None, max_examples=150)


def data(flow, seq, sent_us=1000):
    return bytes(Data(flow=flow, seq=seq, sent_us=sent_us)).ljust(PAYLOAD, b"\0")


def a_receiver():
    return Receiver(GROUPS, np.full(3, PAYLOAD), PAYLOAD)


def a_pacer(flows, slack=0.01, dither=0.0):
    return Pacer(np.full(flows, dither), slack, BATCH, seed=1)


def deliver(receiver, datagrams, ce=None):
    """They arrive at 5 ms, and are acknowledged 300 microseconds later."""
    heads = np.frombuffer(b"".join(d[:16].ljust(16, b"\0") for d in datagrams), wire.WORD)
    lengths = np.array([len(d) for d in datagrams])
    tos = 2 + np.array(ce or [0] * len(datagrams))
    arrivals = np.full(len(datagrams), 5000)
    acks = receiver.receive(heads.reshape(-1, 4), lengths, tos, arrivals, lambda: 5300)
    return [ack for _, ack in acks]


def ledger_with(sent, memory=4):
    ledger = Ledger(GROUPS, np.full(3, memory), dilation=1.0)
    ledger.open(np.arange(3), 0.0)
    ledger.sent += sent
    return ledger


def paced(pacer, dt, room=np.inf):
    pacer.earn(dt)
    return pacer.allow(0.001, np.full(len(pacer.rate), room))


def test_an_ack_reads_the_same_in_scapy():
    (ack,) = deliver(a_receiver(), [data(1, 0), data(1, 1, 1234)], ce=[0, 1])
    entry = Ack(ack).entries[1]
    assert (entry.flow, entry.ce, entry.seq, entry.echo_us) == (1, 1, 1, 1234)
    assert (entry.hold_us, entry.received, entry.marked) == (300, 2, 1)


def test_the_rtt_leaves_out_the_receivers_hold_and_survives_the_clock_wrapping():
    ledger = ledger_with(1)
    entry = AckEntry(flow=2, echo_us=2**32 - 1000, hold_us=300, received=1)
    ledger.acknowledge([bytes(Ack(group=1, entries=[entry]))], [2**32 + 39_300], 0.04)
    assert ledger.base_rtt[2] == ledger.rtt[2] == approx(0.04)


def test_a_kept_base_rtt_is_set_once_and_does_not_fall():
    receiver, ledger = a_receiver(), ledger_with(2)
    ledger.keep_base[0] = True
    for seq, arrival in (0, 51_300), (1, 41_300):
        ledger.acknowledge(deliver(receiver, [data(0, seq), data(1, seq)]), [arrival], 0.1)
    assert ledger.base_rtt[:2].tolist() == approx([0.05, 0.04])


def test_a_lost_ack_is_no_lost_packet():
    receiver, ledger = a_receiver(), ledger_with(4)
    deliver(receiver, [data(0, 0), data(0, 1)], ce=[1, 0])
    ledger.acknowledge(deliver(receiver, [data(0, 2)]), [9000], 0.01)
    assert (ledger.acked[0], ledger.marked[0], ledger.lost[0], ledger.settled[0]) == (3, 1, 0, 3)


def test_a_gap_is_a_loss_and_counts_as_a_mark():
    ledger = ledger_with(6)
    acks = deliver(a_receiver(), [data(0, seq) for seq in (0, 1, 2, 3, 5)])
    ledger.acknowledge(acks, [9000], 0.01)
    assert ledger.lost[0] == 1
    assert ledger.mark_share(slice(0, 1)) == approx(0.25)


def test_a_lost_window_times_out_with_backoff():
    ledger, everyone = ledger_with(np.array([5, 0, 0])), slice(0, 3)
    assert not ledger.expire(everyone, 1.2).any()
    assert ledger.expire(everyone, 1.4).tolist() == [True, False, False]
    assert ledger.settled[0] == 5
    ledger.sent[0] += 1
    assert not ledger.expire(everyone, 3.9).any()
    assert ledger.expire(everyone, 4.1)[0]


@seeded
@given(st.lists(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 60)), min_size=1), min_size=1))
def test_each_packet_counts_once_in_any_order(batches):
    receiver, ledger = a_receiver(), ledger_with(61)
    for batch in batches:
        acks = deliver(receiver, [data(*packet) for packet in batch])
        assert all(len(ack) <= PAYLOAD for ack in acks)
        ledger.acknowledge(acks, [9000] * len(acks), 0.01)
    packets = [packet for batch in batches for packet in batch]
    distinct = [len({seq for flow, seq in packets if flow == each}) for each in range(3)]
    assert receiver.received.tolist() == ledger.acked.tolist() == distinct
    assert receiver.ignored == len(packets) - sum(distinct)
    assert ledger.ignored == 0


mangled = st.builds(
    lambda whole, at, junk, cut: (whole[:at] + junk + whole[at + len(junk) :])[:cut],
    st.sampled_from([data(1, 2), bytes(Ack(entries=[AckEntry(received=1)] * 2))]),
    st.integers(0, 60),
    st.binary(max_size=6),
    st.sampled_from([0, 3, 16, 40, 1000, 1000, 1000]),
)


@seeded
@given(st.lists(mangled | st.binary(max_size=80), min_size=1, max_size=8))
def test_no_datagram_breaks_either_side(datagrams):
    receiver, ledger = a_receiver(), ledger_with(5)
    deliver(receiver, datagrams)
    assert receiver.received.sum() + receiver.ignored == len(datagrams)
    ledger.acknowledge(datagrams, [9000] * len(datagrams), 0.01)
    assert (ledger.acked <= 5).all() and (ledger.settled <= 5).all() and (ledger.rtt > 0).all()
    assert ledger.ignored >= sum(wire.parse_ack(datagram) is None for datagram in datagrams)


def test_a_repeated_ack_is_ignored():
    ledger = ledger_with(1)
    acks = deliver(a_receiver(), [data(0, 0)])
    ledger.acknowledge(acks * 2, [9000, 9000], 0.01)
    assert (ledger.rtt_count[0], ledger.ignored) == (1, 1)


def test_pacing_keeps_fractional_rates_and_makes_up_a_short_stall():
    pacer = a_pacer(2, slack=0.01)
    pacer.rate[:] = 333.3, 5000
    steps = [0.001] * 500 + [0.008] + [0.001] * 492
    counts = np.array([paced(pacer, dt) for dt in steps])
    assert counts.sum(axis=0).tolist() == approx([333, 5000], abs=1)
    assert counts[:, 1].max() <= 6
    assert pacer.unsent == 0


@pytest.mark.parametrize(("room", "unsent"), [(np.inf, 87), (3, 0)])
def test_only_the_machines_share_of_a_pause_is_unsent(room, unsent):
    pacer = a_pacer(1, slack=0.01)
    pacer.rate[:] = 1000
    for dt in (0.001, 0.1):
        assert paced(pacer, dt, room) <= room
    assert pacer.unsent == approx(unsent)


def test_credit_that_a_law_takes_back_is_not_unsent():
    pacer = a_pacer(1, slack=0.01)
    pacer.rate[:], pacer.credit[:] = 10_000, 100
    paced(pacer, 0.001)
    pacer.rate[:] = 100
    paced(pacer, 0.001)
    assert pacer.unsent == 0


def test_a_slow_flow_catches_up_no_faster_than_a_fast_one():
    pacer = a_pacer(1, slack=0.1)
    pacer.rate[:], pacer.credit[:] = 1100, 100
    assert sum(paced(pacer, 0.001)[0] for _ in range(100)) == approx(121, abs=1)


def test_a_full_batch_is_shared_and_each_flow_stays_in_order():
    pacer = a_pacer(3, slack=0.01)
    pacer.rate[:] = 1e6, 2e6, 1e6
    counts = paced(pacer, 0.001)
    assert counts.tolist() == approx([BATCH / 4, BATCH / 2, BATCH / 4], abs=1)
    flow, rank, offset = pacer.spread(counts)
    for each in range(3):
        assert rank[flow == each].tolist() == list(range(counts[each]))
        assert (np.diff(offset[flow == each]) > 0).all()


@pytest.mark.parametrize("dither", [0, 0.0001, np.inf])
def test_each_packet_gets_its_own_moment_and_keeps_its_order(dither):
    pacer, times = a_pacer(1, dither=dither), []
    pacer.rate[:] = 3125
    for tick in range(1, 101):
        times += (tick / 1000 + pacer.spread(paced(pacer, 0.001)).offset).tolist()
    late = np.array(times) - np.arange(1, 313) / 3125
    assert late.min() > -1e-9 and late.max() < min(dither, 1 / 3125) + 1e-9
    assert late.max() >= 0.8 * min(dither, 1 / 3125) - 1e-9
