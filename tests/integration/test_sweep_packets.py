"""A sweep on real packets."""

import pytest

from testbed.results import read_result
from testbed.sweep import sweep

SCENARIO = """
duration = "2s"
packet_size = "1000B"
links = [{ name = "core", from = "a", to = "z", rate = "1Mbit", delay = "5ms", buffer = "20p" }]
flows = [{ from = "a", to = "z", source = { law = "cbr", rate = "10Mbit" } }]
"""


def test_each_row_shows_its_own_link_rate(tmp_path):
    scenario = tmp_path / "overload.toml"
    scenario.write_text(SCENARIO)
    for attempt in range(6):
        done = sweep(scenario, {"links.core.rate": ["2Mbit", "5Mbit"]}, tmp_path / f"out{attempt}")
        if done.exit_status != 3:  # the machine kept up
            break
    table = done.table
    assert done.exit_status == 0, table["problems"].tolist()
    assert table["all:total_rate_bps"].tolist() == pytest.approx([2e6, 5e6], rel=0.02)
    assert table["link:core:queue_delay_s"].tolist() == pytest.approx([0.08, 0.032], rel=0.1)
    assert not any(read_result(done.path / "runs" / name).simulated for name in table["run"])
    assert (done.path / "figures/delay-throughput-core.png").exists()
