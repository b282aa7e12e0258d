"""Random networks on packets against their prediction: a quick share of the benchmark."""

from importlib import import_module
from pathlib import Path

from pytest import approx

from testbed.api import predict

SEEDS, SECONDS = (3, 8), 8.0


def test_predict_simulate_and_packets_agree(fluidbed, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])  # the benchmarks are not installed
    differential = import_module("benchmarks.differential")
    phases = {seed: differential.resting(seed, SECONDS) for seed in SEEDS}
    assert all(phases.values())
    for seed, kind, figures in differential.compare(phases, tmp_path, SECONDS):
        assert figures
        assert [each for each in figures if not each.explained] == [], (seed, kind)


def test_the_queue_after_a_drain_is_the_predicted_one(fluidbed, path):
    """The late flow learns a shorter RTT than it first saw, though not the path's own."""
    source = {"law": "queueing-delay", "K": 60}
    flows = [{"source": source, "count": 2, "stop": "16s"}, {"source": source, "start": "7s"}]
    link = {"rate": "24Mbit", "delay": "10ms", "buffer": "2000p"}
    scenario = path(flows, link, duration="24s", clock="virtual")
    queue = predict(scenario).to_json()["phases"][-1]["links"]["core"]["queue_pkts"]
    measured = fluidbed.run(scenario).metric("queue", link="core", during=(22, 24))
    assert measured == approx(queue, rel=0.1)
