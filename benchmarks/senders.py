"""The UDP senders beside the kernel's own Reno, CUBIC and BBR, each on a link of its own.

Ours run on the virtual clock, where they stand in for the kernel's.
"""

import itertools
import statistics
from collections.abc import Callable
from typing import Any

from benchmarks.common import Paths, apart, running, verdict

RATE_MBIT, SECONDS, SETTLED = 3, 100, 10
# RTT in ms, buffer in BDPs, and random loss
GRID = list(itertools.product((40, 120), (0.5, 2), (0, 0.01)))
CONTEST_BDPS = 0.5, 16
ALLOWED = {"reno": 0.15, "cubic": 0.15, "bbr": 0.10}


def link(rtt_ms: float, bdps: float, loss: float = 0.0, mbit: float = RATE_MBIT) -> dict[str, Any]:
    packets = round(bdps * mbit * rtt_ms / 12)
    return {
        "rate": f"{mbit}Mbit",
        "delay": f"{rtt_ms / 2}ms",
        "buffer": f"{packets}p",
        "loss": loss,
    }


def source(cc: str, side: str) -> dict[str, Any]:
    return {"source": {"law": "tcp", "cc": cc} if side == "kernel" else {"law": f"udp-{cc}"}}


def rates(paths_of: Callable[[str], Paths]) -> dict[str, float]:
    """Each group's Mbit/s, from one run of each side."""
    found = {}
    for side, clock in ("kernel", "real"), ("udp", "virtual"):
        paths = paths_of(side)
        with running(apart(paths, SECONDS, clock), retry=1) as result:
            print(f"{side}: {verdict(result)}", flush=True)
            for name in (name + tag for name, (_, groups) in paths.items() for tag in groups):
                found[name] = result.metric("rate", flows=name, during=(SETTLED, SECONDS)) / 1e6
    return found


def alone(cc: str) -> None:
    found = rates(
        lambda side: {
            f"{side}{i}": (link(*cell), {"": source(cc, side)}) for i, cell in enumerate(GRID)
        }
    )
    errors = []
    for i, (rtt, bdps, loss) in enumerate(GRID):
        kernel, ours = found[f"kernel{i}"], found[f"udp{i}"]
        errors.append(abs(ours / kernel - 1))
        print(
            f"{cc:5} RTT {rtt} ms, buffer {bdps:3} BDP, loss {loss:.0%}: kernel {kernel:.2f}, "
            f"udp-{cc} {ours:.2f} Mbit/s, {ours / kernel - 1:+.1%}"
        )
    print(
        f"{cc}: mean difference {statistics.mean(errors):.1%}, worst {max(errors):.1%}, "
        f"allowed {ALLOWED[cc]:.0%}"
    )


def contest() -> None:
    found = rates(
        lambda side: {
            f"{side}{bdps}": (
                link(40, bdps, mbit=10),
                {cc: source(cc, side) for cc in ("bbr", "cubic")},
            )
            for bdps in CONTEST_BDPS
        }
    )
    for bdps, side in itertools.product(CONTEST_BDPS, ("kernel", "udp")):
        bbr, cubic = (found[f"{side}{bdps}{cc}"] for cc in ("bbr", "cubic"))
        print(f"{side:6} buffer {bdps:3} BDP: BBR {bbr:.2f} against CUBIC {cubic:.2f} Mbit/s")


def main() -> None:
    for cc in ALLOWED:
        alone(cc)
    contest()
