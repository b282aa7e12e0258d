"""Whatever goes wrong, a run ends promptly with the cause, keeps its samples and leaves nothing."""

import json
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest
from pytest import approx

from testbed.report import report
from testbed.results import read_result
from tests.integration.runs import RETRIES, ROOTLESS, assert_alike

KILLS = int(os.environ.get("FLUIDBED_KILLS", "9"))
HOG = """
import time
for _ in range(10):
    until = time.time() + 0.1
    while time.time() < until: pass
    time.sleep(0.03)
"""
# Empty, short, without the tag, cut, and a copy of a packet that has arrived.
JUNK = """
import socket, sys
data = bytes.fromhex("fbed0101") + bytes(1468)
for datagram in b"", b"x", bytes(1472), data[:-1], data:
    socket.socket(type=socket.SOCK_DGRAM).sendto(datagram, (sys.argv[1], 9000))
"""
BOTH_CLOCKS = f"""
from testbed.run import run
from topologies import load
for clock in "real", "virtual":
    run(load("demo", dict(duration="3s", clock=clock)), clock, report=False, retry={RETRIES})
"""
LAW = """
from agents.laws import SourceLaw
class Faulty(SourceLaw):
    def update(self, state, feedback):
        state.age = getattr(state, "age", 0) + feedback.dt
        if state.age > 0.7:
            {fault}
"""


def group(name, source, more=""):
    return f'[[flows]]\nname = "{name}"\nfrom = "a"\nto = "z"\nsource = {source}\n{more}\n'


def host_state():
    commands = ["ip -o link", "ip -o addr", "ip route show table all", "ip rule", "tc qdisc"]
    commands += [
        "ip netns list",
        "iptables-nft -t mangle -S",
        "sysctl net.ipv4.conf net.ipv4.tcp_ecn",
    ]
    return [subprocess.run(c.split(), capture_output=True, text=True).stdout for c in commands]


def test_ctrl_c_leaves_a_readable_partial_result(start):
    run = start(cli=True)
    run.reach(1.5)
    run.process.send_signal(signal.SIGINT)
    assert run.finish() == 130
    assert "Traceback" not in run.text
    result = read_result(run.output)
    assert result.status == "interrupted"
    assert result.metric("utilization", link="core", during=(1, 1.5)) > 0.5
    assert (run.output / "report.html").exists()


def test_runs_killed_at_random_moments_leave_nothing(start, tmp_path):
    before, draw = host_state(), random.Random(1)
    # Its child leaves the process group and ignores every signal that can be ignored.
    words = ["setsid", "-f", "sh", "-c", "trap '' INT TERM HUP; sleep 300"]
    daemon = group("daemon", f'{{ law = "command", run = {json.dumps(words)} }}')
    began = time.monotonic()
    first = start()
    first.reach(0.1)
    set_up = time.monotonic() - began
    first.process.kill()
    first.finish()
    for turn in range(KILLS):
        number = (signal.SIGINT, signal.SIGTERM, signal.SIGKILL)[turn % 3]
        run = start(more=daemon)
        time.sleep(draw.uniform(0.2, 1.6) * set_up)
        run.process.send_signal(number)
        assert run.finish() in (-number, 128 + number), run.text
    folders = [entry for entry in tmp_path.iterdir() if entry.suffix != ".toml"]
    assert len(folders) > 1
    for folder in folders:
        assert not folder.name.startswith(".")
        assert read_result(folder).summary["status"] in ("running", "interrupted")
    assert host_state() == before
    assert start(duration="1s").finish() in (0, 3)


def test_a_dead_agent_is_named(start):
    run = start()
    run.reach(0.5)
    os.kill(run.agent("router"), signal.SIGKILL)
    assert run.finish(10) == 1
    assert "router agent was killed by SIGKILL" in run.problems
    assert read_result(run.output).flows.time_s.max() >= 0.4


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("raise KeyError('oops')", "law Faulty raised KeyError: 'oops'"),
        ("state.window = state.window * float('nan')", "law Faulty set window to nan"),
        ("__import__('time').sleep(1000)", "the udp agent hung"),
    ],
)
def test_a_faulty_law_is_named(start, tmp_path, fault, cause):
    (tmp_path / "faulty.py").write_text(LAW.format(fault=fault))
    run = start(source='{ law = "faulty.py:Faulty" }')
    assert run.finish(20) == 1
    assert cause in run.problems
    assert read_result(run.output).flows.time_s.max() >= 0.6


def test_a_failing_command_is_named(start):
    run = start(source='{ law = "command", run = ["false"] }')
    assert run.finish(15) == 1
    assert "false ended with status 1" in run.problems


@pytest.mark.parametrize(
    ("source", "words"),
    [('{ law = "tcp", cc = "nosuch" }', "reno"), ('{ law = "command", run = ["nosuch"] }', "PATH")],
)
def test_what_the_machine_lacks_is_status_4(start, source, words):
    run = start(source=source, cli=True)
    assert run.finish() == 4
    assert words in run.text
    assert not run.output.exists()


def test_a_full_disk_keeps_the_samples_so_far(start, tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    script = 'mount -t tmpfs -o size=300k none "$0"; "$@"; s=$?; cp -r "$0/out" "$0.kept"; exit $s'
    many = group("many", '{ law = "cbr", rate = "1pps" }', "count = 300")
    run = start(
        prefix=["unshare", "--mount", "sh", "-c", script, disk], output=disk / "out", more=many
    )
    assert run.finish(30) == 1
    kept = read_result(tmp_path / "disk.kept")
    assert kept.status == "failed"
    assert "full" in " ".join(kept.problems)
    assert kept.flows.time_s.max() >= 0.3
    assert report(kept.path).exists()


def test_two_runs_at_once_do_not_meet(start):
    runs = {rate: start(duration="4s", rate=f"{rate}Mbit") for rate in (4, 8)}
    for rate, run in runs.items():
        assert run.finish() in (0, 3)
        assert read_result(run.output).metric("total_rate") == approx(0.95e6 * rate, rel=0.1)


def test_an_agent_stopped_for_a_second_makes_the_run_invalid(start):
    run = start(duration="4s")
    run.reach(1)
    run.pause("router", 1)
    assert run.finish() == 3
    assert "router agent was stalled" in run.problems
    assert "paused" in run.problems


def test_an_htb_makes_up_for_a_short_stall(start):
    """At 99% load, the 45 packets that the stall held back would otherwise stay for seconds."""
    source = '{ law = "cbr", rate = "3.96Mbit" }'
    run = start(duration="2.5s", rate="8Mbit", source=source, shaper="htb")
    run.reach(0.5)
    run.pause("router", 0.045)
    assert run.finish() == 3
    result = read_result(run.output)
    assert result.run["evidence"]["agents"]["router"]["longest_stall_s"] > 0.04
    # Other stalls leave queues of their own, so look for a step and not at the level.
    queue = result.links.query("link == 'core' and 0.3 < time_s < 1.2").queue_pkts
    assert queue.diff(2).max() < 20


@pytest.mark.parametrize(("choice", "idle"), [("1", "polling"), ("0", "halting")])
def test_processors_poll_at_idle_priority_when_asked(start, monkeypatch, choice, idle):
    monkeypatch.setenv("FLUIDBED_POLL", choice)
    run = start(duration="1.5s")
    run.reach(0.2)
    pollers = [pid for pid, name in run.processes().items() if name == "fluidbed-idle"]
    assert all(os.sched_getscheduler(pid) == os.SCHED_IDLE for pid in pollers)
    covered = {cpu for pid in pollers for cpu in os.sched_getaffinity(pid)}
    assert covered == (os.sched_getaffinity(run.agent("router")) if choice == "1" else set())
    run.finish()
    assert read_result(run.output).run["backends"]["idle"] == idle


def test_a_load_beyond_the_machine_is_invalid(start):
    run = start(duration="1.5s", rate="20Gbit", source='{ law = "cbr", rate = "9Gbit" }', cli=True)
    assert run.finish() == 3
    assert "needs a dilation of" in run.text
    assert "beyond this machine" in run.problems
    assert "never sent" in run.problems


def test_cpu_hogs_that_disturb_a_run_make_it_invalid(start):
    run = start(duration="3s")
    run.reach(0.5)
    # They outrank the agents, as any busy process does when there is no real-time priority.
    hogs = [
        subprocess.Popen(["chrt", "-f", "50", "taskset", "-c", str(cpu), sys.executable, "-c", HOG])
        for cpu in os.sched_getaffinity(0)
    ]
    assert [hog.wait() for hog in hogs] == [0] * len(hogs)
    assert run.finish() == 3
    assert "Other processes held the CPU" in run.problems


def test_an_overflowing_socket_is_not_the_links_drop(start):
    # Without the right to force its buffers, a stopped agent's socket soon overflows.
    run = start(
        duration="3s", source='{ law = "cbr", rate = "100Mbit" }', rate="1Gbit", prefix=ROOTLESS
    )
    run.reach(0.5)
    run.pause("router", 1.5)
    assert run.finish() == 3
    assert "overflowed" in run.problems
    assert read_result(run.output).links.drops.sum() == 0


def test_stray_datagrams_are_ignored_and_counted(start):
    words = json.dumps([sys.executable, "-c", JUNK, "{to}"])
    more = group("junk", f'{{ law = "command", run = {words} }}', 'start = "0.2s"')
    run = start(duration="2s", source='{ law = "cbr", rate = "100pps" }', more=more)
    assert run.finish() in (0, 3)
    result = read_result(run.output)
    assert result.run["evidence"]["agents"]["udp"]["ignored"] == 5
    assert result.metric("rate", flows="main", during=(0, 2)) == approx(1.2e6, rel=0.02)


def test_an_invalid_run_is_repeated_and_kept(start):
    run = start(duration="2s", cli=True, flags=["--retry", str(RETRIES)])
    run.reach(0.3)
    run.pause("router", 0.5)
    assert run.finish(900) == 0
    assert f"Starting attempt 2 of {RETRIES + 1}" in run.text
    assert read_result(run.output).run["attempt"] >= 2
    assert "was stalled" in " ".join(read_result(f"{run.output}.invalid-1").problems)


def test_a_broken_run_is_not_repeated(start):
    run = start(source='{ law = "command", run = ["false"] }', cli=True, flags=["--retry", "2"])
    assert run.finish() == 1
    assert read_result(run.output).run["attempt"] == 1


def test_an_invalid_run_falls_back_to_the_virtual_clock_and_says_so(start):
    run = start(duration="2s", cli=True, flags=["--fallback-virtual"])
    run.reach(0.3)
    run.pause("router", 0.5)
    assert run.finish(60) == 0
    assert "The real-time run is invalid" in run.text
    result = read_result(run.output)
    assert result.run["backends"]["clock"] == result.run["scenario"]["clock"] == "virtual"
    assert (run.output / "report.html").exists()


def test_a_read_only_proc_sys_is_named(start):
    script = 'mount --bind -o ro /proc/sys /proc/sys; exec "$@"'
    run = start(prefix=["unshare", "--mount", "sh", "-c", script, "sh"], cli=True)
    assert run.finish() == 4
    assert "/proc/sys/net: Read-only file system" in run.text


def test_an_unprivileged_user_gets_roots_results(fluidbed):
    """The code is copied, since a checkout need not be readable by others."""
    root = Path(__file__).parents[2]
    with tempfile.TemporaryDirectory() as name:
        home = Path(name)
        for package in ("agents", "topologies", "testbed"):
            shutil.copytree(root / package, home / package)
        os.chown(home, 65534, 65534)
        environment = {"PATH": "/usr/bin:/bin", "HOME": name, "PYTHONPATH": name}
        words = [sys.executable, "-c", BOTH_CLOCKS]
        subprocess.run(words, user=65534, group=65534, cwd=home, env=environment, check=True)
        real, virtual = read_result(home / "real"), read_result(home / "virtual")
        roots = fluidbed.run("demo", {"duration": "3s"}, clock="virtual")
        assert real.run["backends"]["privileges"] == "user namespace"
        assert real.valid and virtual.valid
        for table in ("flows.csv", "links.csv"):
            assert (virtual.path / table).read_bytes() == (roots.path / table).read_bytes()
        assert_alike(real, roots, 0.03)
