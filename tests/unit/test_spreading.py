"""Which links and flows share a process, and the verdicts that a router gives in runs."""

import random
from types import SimpleNamespace

import numpy as np
import pytest

from agents import wire
from agents.io import nfqueue
from agents.router.packets import ECN, HOP, ID
from agents.router.verdicts import Verdicts
from testbed.errors import BadInput
from testbed.network import backends, demand
from testbed.network.wiring import Wiring
from testbed.process import spreading
from topologies import load


def test_what_is_joined_stays_together_and_the_rest_is_balanced():
    loads = {0: 4.0, 1: 4.0, 2: 5.0, 3: 3.0, 4: 0.0}
    assert spreading.divide(loads, [[0, 4], [4, 1]], 2) == [{0, 1, 4}, {2, 3}]


def test_a_light_part_gets_no_process_of_its_own():
    assert spreading.divide({0: 100.0, 1: 3.0}, [], 2) == [{0, 1}]
    assert spreading.divide({0: 100.0, 1: 50.0}, [], 8) == [{0}, {1}]


@pytest.mark.parametrize(
    ("cores", "links", "udp", "expected"),
    [(2, 5e3, 5e3, (1, 1)), (2, 6e4, 0, (2, 1)), (2, 6e4, 6e4, (1, 1)), (8, 1e5, 1e5, (4, 4))],
)
def test_busy_processes_never_outnumber_the_cores(monkeypatch, cores, links, udp, expected):
    monkeypatch.delenv("FLUIDBED_PROCESSES", raising=False)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(cores)))
    assert spreading._processes(links, udp) == expected


def spread_on(cores, monkeypatch, name, changes=None):
    monkeypatch.delenv("FLUIDBED_PROCESSES", raising=False)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(cores)))
    plan = load(name, changes or {}).plan()
    chosen = backends.choose(plan, has_netem=False)
    wiring = Wiring(plan, chosen, guests=False)
    return spreading.spread(SimpleNamespace(plan=plan, backends=chosen, wiring=wiring))


def test_many_slow_directions_get_a_second_router(monkeypatch):
    """Its 12,000 packets/s would fit in one, but for the fifteen directions that they cross."""
    assert len(spread_on(2, monkeypatch, "han-routing-big").routers) == 2
    assert len(spread_on(2, monkeypatch, "han-routing-big", {"dilation": "10"}).routers) == 1
    assert len(spread_on(2, monkeypatch, "demo").routers) == 1


def test_an_htb_that_can_queue_keeps_one_router(monkeypatch):
    forced = {"links.link1.shaper": "htb"}
    assert len(spread_on(2, monkeypatch, "han-routing-big", forced).routers) == 1


def test_routers_on_every_core_leave_time_for_the_hosts(monkeypatch):
    assert spread_on(2, monkeypatch, "han-routing-big").crowded
    assert not spread_on(8, monkeypatch, "han-routing-big").crowded
    plan = load("han-routing-big").plan()  # its shortest RTT is 60 ms and a packet's transmission
    assert demand.slots(plan)[1] == 0.001
    assert demand.slots(plan, crowded=True)[1] == pytest.approx(0.060 / 40, rel=0.02)


def test_a_bad_number_of_processes_is_named(monkeypatch):
    monkeypatch.setenv("FLUIDBED_PROCESSES", "many")
    with pytest.raises(BadInput, match="FLUIDBED_PROCESSES"):
        spreading._processes(0, 0)


@pytest.mark.parametrize("seed", range(20))
def test_verdicts_in_runs_give_each_packet_its_own_fate_in_order(seed):
    """The kernel's rule: a batch verdict takes every packet of its queue up to its id."""
    draw, held, done, sent = random.Random(seed), {0: [], 1: []}, [], []

    def answer(place, hops, ids, fates):
        for hop, last, fate in zip(hops.tolist(), ids.tolist(), fates.tolist(), strict=True):
            sent.append(fate)
            taken = [i for i in held[hop] if i <= last] if fate >= nfqueue.UP_TO else [last]
            for one in taken:
                held[hop].remove(one)
                done.append((hop, one, fate % nfqueue.UP_TO))

    wanted = []
    for hop in draw.choices([0, 1], [9, 1], k=1000):
        held[hop].append(len(held[hop]) + 1)
        wanted.append((hop, held[hop][-1], int(draw.random() < 0.2)))
    for _ in range(5):  # some are overtaken
        at = draw.randrange(900)
        wanted.insert(at + draw.randrange(60), wanted.pop(at))
    verdicts = Verdicts(SimpleNamespace(socket_of=np.zeros(2, np.intp), answer=answer))
    for part in np.array_split(np.array(wanted), 20):
        packets = np.zeros((nfqueue.FIELDS, len(part)))
        packets[HOP], packets[ID], packets[ECN] = part[:, 0], part[:, 1], part[:, 2] * wire.CE
        verdicts.let_go(packets)
    assert done == wanted
    assert len(sent) < 0.8 * len(wanted)
