"""The RTT's error at 10,000 packets/s, as ping sees it and as the agents do."""

import re
from typing import Any

import numpy as np

from benchmarks.common import running, two_links, verdict

RTT_MS = 40


def describe(name: str, rtts_ms: np.ndarray) -> None:
    median, tail = np.percentile(np.abs(rtts_ms - RTT_MS), [50, 99])
    print(f"{name:28} error: median {median:.2f} ms, 99th percentile {tail:.2f} ms")


def measure(core: dict[str, Any]) -> None:
    ping = {"law": "command", "run": ["ping", "-i", "0.007", "{to}"]}
    scenario = two_links(
        # Each flow sends one packet a sample, so that a row is one packet's RTT and no mean.
        {"count": 1000, "source": {"law": "cbr", "rate": "10pps"}},
        core | {"delay": f"{RTT_MS / 4}ms"},
        f"{RTT_MS / 4}ms",
        duration="20s",
        delay_backend="nfqueue",
        more=[{"name": "ping", "from": "a", "to": "z", "source": ping}],
    )
    with running(scenario) as result:
        times = re.findall(r"time=([\d.]+) ms", (result.path / "logs/ping.out").read_text())
        describe(f"ping, {len(times):,} packets", np.array(times, float))
        rtts = result.flows.rtt_s.dropna().to_numpy() * 1e3
        describe(f"agents, {len(rtts):,} packets", rtts)
        print(verdict(result))


def main() -> None:
    print("Delay alone")
    measure({})
    print("With a link of 200 Mbit/s")
    measure({"rate": "200Mbit", "aqm": {"law": "virtual-delay"}})
