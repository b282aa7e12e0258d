"""Wherever a link's work is put, each packet gets each link's delay once and outside its hosts."""

import random

import pytest

from testbed.network.wiring import WIRE, Wiring
from topologies import Scenario


def random_plan(seed):
    draw = random.Random(seed)
    extras = [{}, {"rate": "1Mbit"}, {"loss": "1%"}, {"rate": "1Mbit", "aqm": {"law": "step"}}]
    links = [
        {"from": f"n{draw.randrange(i)}", "to": f"n{i}", "delay": f"{draw.choice([0, i])}ms"}
        | draw.choice(extras)
        for i in range(1, 8)
    ]
    pairs = [draw.sample(range(8), 2) for _ in range(draw.randint(1, 5))]
    flows = [
        {"name": f"g{i}", "from": f"n{a}", "to": f"n{z}", "source": {"law": "tcp"}}
        for i, (a, z) in enumerate(pairs)
    ]
    return Scenario.model_validate({"duration": "1s", "links": links, "flows": flows}).plan()


def stations_passed(wiring, path):
    """Follow a packet through the veth pairs, taking the first rule that matches at each hop."""
    peer = {port: other for pair in wiring.pairs for port, other in (pair, pair[::-1])}
    outs = [p for i in path for p in dict.fromkeys((wiring.exits[i], wiring.outlets[i]))]
    for came, leaves in zip((peer[port] for port in outs), outs[1:], strict=False):
        assert came.node == leaves.node
        for hook in wiring.hooks:
            if hook.node == came.node and hook.enters in ("", came.name):  # noqa: SIM102
                if hook.leaves in ("", leaves.name):
                    yield hook.station
                    break


@pytest.mark.parametrize("netem", [False, True])
@pytest.mark.parametrize("seed", range(40))
def test_every_route_meets_its_links_work_once_and_in_order(seed, netem):
    plan = random_plan(seed)
    wiring, ways = Wiring(plan, netem=netem, for_flows=True), plan.directions
    for path in (path for group in plan.groups for path in (group.route, group.back)):
        met = [i for station in stations_passed(wiring, path) for i in station if i is not None]
        held = [i for i in path if ways[i].aqm or (not netem and (ways[i].delay or ways[i].loss))]
        assert met == held
        if ways[path[0]].rate:
            assert wiring.outlets[path[0]].node is WIRE
