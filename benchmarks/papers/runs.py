"""Runs the papers' scenarios, and finds the folders that already hold a run of one."""

import itertools
import signal
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import Any

from agents.laws.base import Tcp
from testbed.errors import FluidbedError
from testbed.results import Result, read_result
from topologies import Scenario, as_plan
from topologies.errors import ScenarioError
from topologies.plan import Plan
from topologies.shipped import shipped

PAPERS = ("ladder-", "paganini-", "gan-", "vinnicombe-", "chen-", "han-")
# Keys that do not change the experiment. The page shows the last two.
APART = ("name", "description", "expect", "clock", "dilation")


def scenarios() -> list[str]:
    return [name for paper in PAPERS for name in shipped() if name.startswith(paper)]


@cache
def plan(name: str) -> Plan:
    return as_plan(shipped()[name])


def clock(name: str, real: bool) -> str:
    """Virtual wherever it can be, or with `real` only where the scenario asks for it."""
    tcp = any(isinstance(group.law, Tcp) for group in plan(name).groups)
    return plan(name).clock if real or tcp else "virtual"


def usable(name: str, folder: Path) -> Result | None:
    """The folder's result, if it is a whole and valid run of the scenario as that is now."""
    try:
        result = read_result(folder)
        ran = Scenario.model_validate(result.run["scenario"]).plan()
    except (FluidbedError, ScenarioError, KeyError):
        return None
    sound = result.status == "complete" and result.valid and not result.simulated
    return result if sound and _experiment(ran) == _experiment(plan(name)) else None


def _experiment(of: Plan) -> dict[str, Any]:
    return {key: value for key, value in of.scenario.items() if key not in APART}


def run_all(names: list[str], folder: Path, retry: int, real: bool, dilation: float | None) -> int:
    """Returns the signal that stopped it, or 0."""
    stopped: list[int] = []
    # Ctrl-C reaches the run too. Let it save what it has, and still write the page.
    before = signal.signal(signal.SIGINT, lambda number, frame: stopped.append(number))
    for number, name in enumerate(names, 1):
        print(f"\n== {name} ({number} of {len(names)}), into {folder / name}", flush=True)
        if usable(name, folder / name):
            print("It holds a valid run already.")
            continue
        _set_aside(folder / name)
        command = [sys.executable, "-m", "testbed", "run", name, "-o", str(folder / name)]
        command += ["--set", f"clock={clock(name, real)}", "--retry", str(retry)]
        if dilation and clock(name, real) == "real":
            command += ["--set", f"dilation={dilation}"]
        subprocess.run(command)
        if stopped:
            break
    signal.signal(signal.SIGINT, before)
    return stopped[0] if stopped else 0


def _set_aside(folder: Path) -> None:
    if folder.exists():
        names = (folder.with_name(f"{folder.name}.old-{n}") for n in itertools.count(1))
        folder.rename(next(name for name in names if not name.exists()))
