"""`make papers`: run the papers' scenarios on real packets, and tabulate how each came out."""

import argparse
import signal
import subprocess
import sys
from datetime import datetime
from pathlib import Path

from rich.console import Console
from rich.table import Table
from rich.text import Text

from testbed.errors import FluidbedError
from testbed.results import read_result
from topologies import as_plan
from topologies.loader import shipped

PAPERS = ("ladder-", "paganini-", "gan-", "han-", "vinnicombe-", "chen-")
OUTCOMES = {0: "claims hold", 2: "bad scenario", 3: "invalid", 4: "machine lacks something"}


def main() -> int:
    parser = argparse.ArgumentParser(prog="make papers ARGS=")
    parser.add_argument("prefix", nargs="*", help="only the scenarios whose names start so")
    prefixes = tuple(parser.parse_args().prefix) or PAPERS
    names = [name for name in shipped() if name.startswith(PAPERS) and name.startswith(prefixes)]
    if not names:
        parser.error("no paper's scenario starts so; `fluidbed list` names them")
    minutes = sum(plan.duration * plan.dilation for plan in map(as_plan, names)) / 60
    output = Path("results", f"papers-{datetime.now():%Y%m%d-%H%M%S}")
    print(f"{len(names)} scenarios, about {minutes:.0f} min of traffic, into {output}")

    statuses: dict[str, int] = {}
    stopped: list[int] = []
    # Ctrl-C reaches the run too. Let it save what it has, and still print the table.
    signal.signal(signal.SIGINT, lambda number, frame: stopped.append(number))
    for name in names:
        print(f"\n== {name} ({len(statuses) + 1} of {len(names)})", flush=True)
        command = [sys.executable, "-m", "testbed", "run", name, "-o", str(output / name)]
        statuses[name] = subprocess.run(command).returncode
        if stopped:
            break

    table = Table("Scenario", "Outcome", "Claims met", "Problems", box=None)
    for name, status in statuses.items():
        table.add_row(name, *map(Text, _outcome(output / name, status)))
    Console().print("", table, f"\nEach report is {output}/SCENARIO/report.html", highlight=False)
    return 128 + stopped[0] if stopped else int(any(statuses.values()))


def _outcome(folder: Path, status: int) -> tuple[str, str, str]:
    try:
        result = read_result(folder)
        claims = [claim["passed"] for claim in result.summary["expectations"]]
    except FluidbedError:
        return OUTCOMES.get(status, "failed"), "", "see its message above"
    usual = "a claim missed" if result.status == "complete" else result.status
    met = f"{sum(map(bool, claims))} of {len(claims)}"
    return OUTCOMES.get(status, usual), met, " ".join(result.problems)


if __name__ == "__main__":
    sys.exit(main())
