"""Short versions of the papers' experiments. `make papers` runs them whole."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from pytest import approx

from agents.laws import State
from agents.laws.per_flow_backlog import PerFlowBacklog
from testbed.report import differences

SLOW_LADDER = {
    "links.core.rate": "16Mbit",
    "flows.*.count": "1",
    "flows.rtt80.start": "2s",
    "duration": "10s",
    "expect": "[]",
}
SETTLED = (7, 10)


def test_the_ecn_ladder_is_fair_at_its_target(fluidbed):
    longer = {"links.s40-router.delay": "40ms", "links.s80-router.delay": "60ms"}
    faster = {"links.core.rate": "40Mbit", "flows.*.source.K": "150", "flows.rtt80.start": "0.5s"}
    result = fluidbed.run("ladder-ecn-small", SLOW_LADDER | longer | faster)
    assert result.metric("utilization", link="core", during=SETTLED) == approx(0.95, abs=0.01)
    assert result.metric("jain", during=SETTLED) > 0.99
    assert result.metric("price", link="core", during=SETTLED) == approx(300 / 4750, rel=0.1)
    assert result.links.drops.sum() == 0


def test_the_delay_law_queues_k_packets_a_flow(fluidbed):
    result = fluidbed.run("ladder-delay-small-true", SLOW_LADDER)
    assert result.metric("utilization", link="core", during=SETTLED) > 0.99
    assert result.metric("queue", link="core", during=SETTLED) == approx(100, rel=0.1)
    assert result.metric("jain", during=SETTLED) > 0.99


def test_a_late_flow_that_measures_its_base_rtt_takes_more(fluidbed):
    result = fluidbed.run("ladder-delay-small", SLOW_LADDER | {"links.core.rate": "6Mbit"})
    early, late = (result.metric("rate", flows=name, during=SETTLED) for name in ("rtt40", "rtt80"))
    assert late > 1.2 * early


@pytest.mark.parametrize(
    ("name", "seconds"),
    [
        ("parking-lot", 10),
        ("paganini-dual", 5),
        ("paganini-alpha", 4),
        ("paganini-two-way", 6),
        ("paganini-mice", 8),
        ("vinnicombe-primal", 22),
        ("vinnicombe-small", 12),
    ],
)
def test_a_shortened_scenario_meets_its_own_claims(fluidbed, name, seconds):
    result = fluidbed.run(name, {"duration": f"{seconds}s"})
    assert result.outcomes
    assert [claim["reason"] for claim in result.outcomes if not claim["passed"]] == []


def test_dba_saves_capacity_under_kernel_reno_at_no_cost(fluidbed):
    """Gan's experiment at a quarter of its load, so four times the delay is the same queue."""
    short = {"links.core.rate": "7.5Mbit", "flows.always.access.rate": "250kbit", "expect": "[]"}
    short |= {"flows.always.access.buffer": "100p", "duration": "12s"}
    levels = json.dumps([f"{half / 2}Mbit" for half in range(1, 16)])
    slow = short | {"links.core.capacity.target_delay": "4ms"}
    fixed, smooth, steps = (
        fluidbed.run("gan-50ms-fixed", short | {"duration": "4s"}),
        fluidbed.run("gan-50ms", slow | {"links.core.capacity.min": "0.5Mbit"}),
        fluidbed.run("gan-50ms-discrete", slow | {"links.core.capacity.levels": levels}),
    )
    rate = fixed.metric("rate", link="core")
    assert rate == approx(5e6, rel=0.02)
    for result in smooth, steps:
        assert result.metric("rate", link="core") == approx(rate, rel=0.02)
    assert smooth.metric("capacity", link="core") == approx(rate, rel=0.1)
    assert steps.metric("capacity", link="core") < 7e6


def test_dba_decays_in_50_s_keeps_to_its_levels_and_compares(fluidbed, path):
    def run(**capacity):
        flows = [{"source": {"law": "cbr", "rate": "2Mbit"}}]
        return fluidbed.run(path(flows, {"rate": "20Mbit", **capacity}))

    fixed, smooth = run(), run(capacity={"law": "dba", "min": "1Mbit"})
    assert smooth.metric("decay_time", link="core", during=(0, 3)) == approx(50, rel=0.1)
    levels = {"levels": ["5Mbit", "10Mbit", "20Mbit"], "target_delay": "50ms"}
    steps = run(capacity={"law": "dba-discrete", **levels}).links.query("link == 'core'")
    # A sample is a mean, so one in which the level changes lies between two.
    on_level = [min(abs(c / level - 1) for level in (5e6, 1e7, 2e7)) for c in steps.capacity_bps]
    assert sum(off > 1e-6 for off in on_level) <= 6
    assert steps.capacity_bps.min() < 11e6
    rows = differences([fixed.path, smooth.path]).cells()
    saved = next(row[-1] for row in rows if row[1] == "capacity_saved")
    assert float(saved.rstrip("%")) == approx(3, abs=0.3)  # the mean of 1 - exp(-t / 50 s)


def test_pi_holds_kernel_renos_queue_at_its_target(fluidbed, path):
    aqm = {"law": "pi", "gain": 0.3, "zero": 0.8, "target": "50p"}
    flows = [{"source": {"law": "tcp", "ecn": True}, "count": 20}]
    core = {"rate": "1500pps", "buffer": "200p", "aqm": aqm}
    result = fluidbed.run(path(flows, core, {"delay": "25ms"}, "16s"))
    assert result.metric("queue", link="core") == approx(50, rel=0.15)
    assert result.metric("drops", link="core") == 0


class Counting(PerFlowBacklog):
    series = ("flows",)

    def update(self, state, load):
        state.flows = load.flows
        super().update(state, load)

    def start(self, capacity):
        return State(**vars(super().start(capacity)), flows=0)


def test_plug_and_play_finds_the_optimum_as_the_link_counts_flows(fluidbed, path):
    flows = [{"source": {"law": "plug-and-play", "K": 60_000, "M": 4}, "count": 4}]
    core = {"rate": "2000pps", "buffer": "5000p", "aqm": Counting()}
    result = fluidbed.run(path(flows, core, {"delay": "20ms"}, "12s", phi=1.005))
    assert set(result.series.query("time_s > 1").value) == {4}
    assert result.metric("rate") == approx(475 * 8000, rel=0.05)
    assert result.metric("jain") > 0.98
    assert result.metric("price", link="core") == approx(60_000 / 475, rel=0.1)


def test_the_tutorial_compares_a_new_law_with_cubic(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "own-laws.md").read_text()
    for name, kind in ("dctcp.py", "python"), ("dctcp.toml", "toml"):
        (tmp_path / name).write_text(re.search(f"```{kind}\n(.*?)```", page, re.S)[1])
    lines = re.findall(r"^(?:sudo )?fluidbed ((?:run|compare) .*)", page, re.M)
    statuses = []
    for line in lines:
        short = " --set duration=4s" * line.startswith("run")
        command = f'"{sys.executable}" -m testbed {line}{short}'
        statuses.append(subprocess.run(command, shell=True, cwd=tmp_path).returncode)
    assert statuses[0] in (0, 3) and statuses[1] in (0, 1, 3) and statuses[2] == 0
    assert "alpha" in (tmp_path / "dctcp" / "series.csv").read_text()
    comparison = (tmp_path / "both" / "compare.html").read_text()
    assert "dctcp" in comparison and "cubic" in comparison
