"""Sweeps of the fluid model: on this machine, and on a real Dask cluster over loopback."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import dask
import pandas as pd
import psutil
import pytest
from distributed import Client

from testbed.errors import BadInput
from testbed.results import read_result
from testbed.sweep import plots, sweep, tables
from testbed.sweep.folder import SweepFolder
from testbed.sweep.jobs import expand
from testbed.sweep.machine import execute
from topologies import ScenarioError

TLS = Path(__file__).parents[2] / "vagrant/dask-tls.sh"
SCENARIO = """
duration = "1s"
[[links]]
name = "core"
from = "a"
to = "z"
rate = "20Mbit"
delay = "20ms"
capacity = { law = "trace", file = "trace.csv" }
[[flows]]
name = "f"
from = "a"
to = "z"
source = { law = "laws/own.py:Own", table = "unit.txt" }
"""
LAW = """
import os
from pathlib import Path
import numpy as np
from agents.laws.base import SourceLaw, State, param

class Own(SourceLaw):
    control = "rate"
    signal = "none"
    table: str = param(unit="file")
    times: float = param(1.0)
    fault: str = param("none")

    def start(self, n):
        return State(rate=np.full(n, self.times * float(Path(self.table).read_text())))

    def update(self, state, feedback):
        if self.fault == "raise":
            raise ValueError("on purpose")
        if self.fault == "crash":
            os._exit(9)
"""
TIMES, FAULT = "flows.f.source.times", "flows.f.source.fault"
UNIT_BPS = 100 * 1500 * 8


@pytest.fixture
def scenario(tmp_path):
    folder = tmp_path / "scenario"
    (folder / "laws").mkdir(parents=True)
    (folder / "laws/own.py").write_text(LAW)
    (folder / "unit.txt").write_text("100")
    (folder / "trace.csv").write_text("time,rate\n0s,10Mbit\n5s,10Mbit\n")
    (folder / "own.toml").write_text(SCENARIO)
    return folder / "own.toml"


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(plots, "draw", lambda *arguments: None)


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return value


def runs_under(pid):
    with suppress(psutil.Error):
        children = psutil.Process(pid).children()
        return [child for child in children if "testbed.sweep.child" in child.cmdline()]
    return []


def gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def test_goes_on_past_failures_and_leaves_them_out(scenario, tmp_path):
    done = sweep(scenario, {FAULT: ["raise", "crash", "none"]}, tmp_path / "out", simulate=True)
    table = pd.read_csv(done.path / "sweep.csv")
    assert table["status"].tolist() == ["failed", "failed", "complete"]
    assert "on purpose" in table["problems"][0] and "exited with 9" in table["problems"][1]
    means = pd.read_csv(done.path / "means.csv").query("metric == 'all:total_rate_bps'")
    assert means["n"].tolist() == [0, 0, 1] and means["left_out"].tolist() == [1, 1, 0]
    assert means["mean"].iloc[2] == pytest.approx(UNIT_BPS)
    assert done.exit_status == 1
    assert (done.path / "figures/delay-throughput.png").stat().st_size > 10_000


def test_a_stopped_sweep_resumes_without_repeating_a_run(scenario, tmp_path, no_plots):
    output = tmp_path / "out"
    command = [sys.executable, "-m", "testbed", "sweep", scenario, "--simulate", "-o", output]
    with subprocess.Popen([*command, "--vary", f"{TIMES}=2", "--repeat", "3"]) as process:
        wait_for((output / "runs/2-r1/row.json").exists)
        (second,) = wait_for(lambda: runs_under(process.pid))
        process.send_signal(signal.SIGINT)
    assert process.returncode == 130 and gone(second)
    assert pd.read_csv(output / "sweep.csv")["run"].tolist() == ["2-r1"]
    first = (output / "runs/2-r1/run.json").stat()

    seen = []
    done = sweep(scenario, {TIMES: ["2"]}, output, repeat=2, simulate=True, on_row=seen.append)
    assert [(row["run"], row["resumed"]) for row in seen] == [("2-r1", True), ("2-r2", False)]
    assert (output / "runs/2-r1/run.json").stat().st_mtime_ns == first.st_mtime_ns
    assert [read_result(output / "runs" / r["run"]).run["scenario"]["seed"] for r in seen] == [1, 2]
    assert done.exit_status == 0

    for file in ("laws/own.py", "unit.txt", "trace.csv"):
        path = scenario.parent / file
        text = path.read_text()
        path.write_text(text + "\n")
        with pytest.raises(BadInput, match="does not mix"):
            sweep(scenario, {TIMES: ["2"]}, output, simulate=True)
        path.write_text(text)
    with pytest.raises(BadInput, match="does not mix"):
        sweep(scenario, {TIMES: ["2"]}, output, simulate=True, overrides={"duration": "2s"})
    with pytest.raises(BadInput, match="same --vary keys"):
        sweep(scenario, {FAULT: ["none"]}, output, simulate=True)


@pytest.mark.parametrize(
    ("vary", "options", "message"),
    [
        ({"links.core.delay": ["5ms", "7"]}, {}, "links.core.delay"),
        ({"links.croe.delay": ["5ms"]}, {}, "did you mean"),
        ({TIMES: []}, {}, "needs a list"),
        ({TIMES: ["1", 1]}, {}, "twice"),
        ({TIMES: ["1"]}, {"overrides": {TIMES: "2"}}, "both"),
        ({TIMES: ["1"]}, {"repeat": 0}, "1 or more"),
        ({TIMES: ["1"]}, {"repeat": 10**9}, "limit"),
    ],
)
def test_bad_input_is_refused_before_any_run(scenario, tmp_path, vary, options, message):
    with pytest.raises((BadInput, ScenarioError), match=message):
        sweep(scenario, vary, tmp_path / "out", simulate=True, **options)
    assert not (tmp_path / "out").exists()


def test_a_folder_in_other_use_is_refused(scenario, tmp_path):
    with pytest.raises(BadInput, match="not a sweep"):
        sweep(scenario, {}, scenario.parent, simulate=True)
    other = SweepFolder(tmp_path / "out", [])
    with pytest.raises(BadInput, match="another sweep"):
        sweep(scenario, {}, other.path, simulate=True)
    other.close()


def test_means_leave_out_invalid_runs_and_names_stay_text(tmp_path):
    name = r'=cmd|"x", $\oops{$'
    rows = [
        {"k": name, "status": "complete", "valid": valid, "all:total_rate_bps": value}
        for value, valid in ((10.0, True), (12.0, True), (17.0, True), (1000.0, False))
    ]
    plots.draw(tmp_path, tables.write_means(tmp_path, rows, ["k"]), ["k"])
    (mean,) = pd.read_csv(tmp_path / "means.csv").to_dict("records")
    half = 4.3027 * (13 / 3) ** 0.5  # from a table of t, with two degrees of freedom
    assert [mean["ci_low"], mean["mean"], mean["ci_high"]] == pytest.approx(
        [13 - half, 13, 13 + half], rel=1e-4
    )
    assert (mean["k"], mean["n"], mean["left_out"]) == ("'" + name, 3, 1)
    assert (tmp_path / "throughput.pdf").exists()


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two workers, set up for TLS as docs/sweeps.md says."""
    key, settings, card = (tmp_path / name for name in ("key.pem", "dask.yaml", "scheduler.json"))
    subprocess.run(["bash", TLS, "key", key], check=True, capture_output=True)
    settings.write_bytes(subprocess.check_output(["bash", TLS, "settings", key]))
    environment = os.environ | {"DASK_CONFIG": str(settings), "TMPDIR": str(tmp_path)}
    processes = []

    def start(*words):
        local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        command = [sys.executable, "-m", "dask", *words, *local]
        processes.append(subprocess.Popen(command, env=environment, cwd=tmp_path))

    def address():
        with suppress(OSError, ValueError):
            return json.loads(card.read_text())["address"]

    try:
        start("scheduler", "--protocol", "tls", "--port", "0", "--scheduler-file", card)
        for _ in range(2):
            start("worker", wait_for(address), "--no-nanny", "--nthreads", "2")
        dask.config.refresh(paths=[settings])
        yield address(), processes[1:]
    finally:
        dask.config.refresh()
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_gives_every_row_after_a_worker_is_killed(scenario, tmp_path, cluster, no_plots):
    address, workers = cluster
    assert address.startswith("tls://127.0.0.1:")
    with Client(address) as client:
        client.wait_for_workers(2, timeout=90)
    killed = []

    def kill_the_busy_worker(row):
        # The other worker was waiting for the machine, and starts its run now.
        if not killed:
            killed.append(wait_for(lambda: next((w for w in workers if runs_under(w.pid)), None)))
            killed[0].kill()

    vary = {TIMES: ["1", "2", "3"]}
    options = {"scheduler": address, "simulate": True}
    done = sweep(scenario, vary, tmp_path / "out", on_row=kill_the_busy_worker, **options)
    assert killed[0].wait() == -signal.SIGKILL and done.exit_status == 0
    table = pd.read_csv(done.path / "sweep.csv")
    assert table["all:total_rate_bps"].tolist() == pytest.approx([n * UNIT_BPS for n in (1, 2, 3)])
    for row in table.to_dict("records"):
        result = read_result(done.path / "runs" / row["run"])
        assert result.metric("capacity", link="core") == pytest.approx(10e6)

    # Two workers on one machine take turns.
    spans = sorted(zip(table["started"], table["finished"], strict=True))
    assert all(first[1] <= second[0] for first, second in pairwise(spans))


def test_a_parcel_needs_none_of_the_files_where_it_came_from(scenario, tmp_path):
    (job,) = expand(scenario, {}, {}, 1, simulate=True)
    parcel = job.parcel()
    shutil.rmtree(scenario.parent)
    row = execute(parcel, tmp_path / "run")
    assert row["all:total_rate_bps"] == pytest.approx(UNIT_BPS)
    assert row["link:core:capacity_bps"] == pytest.approx(10e6)


def test_a_bad_scheduler_address_gets_one_message(scenario, tmp_path):
    command = [sys.executable, "-m", "testbed", "sweep", scenario, "-o", tmp_path / "out"]
    command += ["--scheduler", "tpc://127.0.0.1:8786"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=50)
    assert done.returncode == 2
    assert "cannot use the Dask scheduler" in done.stderr and "Traceback" not in done.stderr
