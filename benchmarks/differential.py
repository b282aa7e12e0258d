"""Seeded random networks of the papers' UDP laws: `predict`, `simulate` and packets, compared.

`python -m benchmarks.differential [COUNT [FIRST_SEED]]` runs them on the virtual clock.
"""

import itertools
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from testbed.api import predict, run, simulate
from testbed.results import Result
from testbed.sweep import reservation
from topologies import Scenario

RATE, PRICE = 0.03, 0.05  # the errors allowed where the prediction states none
SWING = 0.2  # a link's deviation over its mean rate, from which it oscillates
DURATION = 30.0
TOGETHER = 10  # networks in one run, which share its clock's cost and nothing else
FAMILIES = ("primal-dual", "dual", "queueing-delay", "primal", "tcp-like", "plug-and-play")
Table = dict[str, Any]


def network(seed: int) -> Table:
    """A chain of one to three links, and up to three groups that each cross a stretch of it."""
    rng = np.random.default_rng(seed)
    family, hops = FAMILIES[seed % len(FAMILIES)], int(rng.integers(1, 4))
    rates = rng.integers(1500, 3500, hops)
    source, aqm = _laws(family, hops, rng)
    links: list[Table] = [
        {"name": f"{seed}l{i}", "from": f"{seed}n{i}", "to": f"{seed}n{i + 1}"}
        | aqm
        | {"rate": f"{rate}pps", "delay": f"{rng.integers(2, 10)}ms", "buffer": "600p"}
        for i, rate in enumerate(rates)
    ]
    flows = []
    for i in range(rng.integers(1, 4)):
        first, last = sorted(rng.choice(hops + 1, 2, replace=False))
        host = f"{seed}h{i}"
        links.append({"from": host, "to": f"{seed}n{first}", "delay": f"{rng.integers(20, 60)}ms"})
        ends = {"name": f"{seed}g{i}", "from": host, "to": f"{seed}n{last}"}
        flows.append(ends | {"count": int(rng.integers(1, 4)), "source": source})
    return {"links": links, "flows": flows}


def _laws(family: str, hops: int, rng: np.random.Generator) -> tuple[Table, Table]:
    gain, weight = rng.uniform(0.5, 1.0), rng.uniform(0.7, 1.5)
    B = int(rng.integers(4, 11))
    power, priced = {"law": "power", "B": B}, {"law": "virtual-delay"}
    laws: dict[str, tuple[Table, Table]] = {
        "primal-dual": ({"K": 70 * weight, "M": hops, "beta": 1.18 / hops}, priced),
        "dual": ({"max_rate": "4000pps", "alpha": 1.1 * gain}, priced),
        "queueing-delay": ({"K": 40 * weight, "base_rtt": "true"}, {}),
        "primal": ({"K": 100 * weight, "gain": gain / B}, power),
        "tcp-like": ({"a": gain / B, "n": 0, "b": gain / B / (12 * weight)}, power),
        "plug-and-play": ({"K": 2e5 * weight, "M": hops}, {"law": "per-flow-backlog"}),
    }
    keys, aqm = laws[family]
    return {"law": family, **keys}, {"aqm": aqm} if aqm else {}


def scenario(seeds: list[int], duration: float = DURATION) -> Scenario:
    tables = [network(seed) for seed in seeds]
    keys = {kind: [row for each in tables for row in each[kind]] for kind in ("links", "flows")}
    # Prices in packets are a thousand times those in seconds.
    phi = 1.003 if FAMILIES[seeds[0] % len(FAMILIES)] == "plug-and-play" else 1000.0
    return Scenario.model_validate(
        {"duration": f"{duration}s", "clock": "virtual", "packet_size": "1000B", "phi": phi} | keys
    )


def resting(seed: int, duration: float = DURATION) -> Table | None:
    """A network's prediction, if its loop comes to rest in time, though marks may scatter means."""
    (phase,) = predict(scenario([seed], duration)).to_json()["phases"]
    rests = phase["settled"] or (phase["settled"] is None and phase["settling_time_s"])
    return phase if phase["stability"]["stable_with_lag"] and rests else None


@dataclass(frozen=True)
class Figure:
    what: str
    error: float
    allowed: float
    stated: float  # the error that the prediction itself gave, or 0

    @property
    def explained(self) -> bool:
        return abs(self.error) <= max(self.allowed, self.stated)


def figures(phase: Table, result: Result) -> Iterator[Figure]:
    """A result against one network's prediction."""
    for name, flow in phase["flows"].items():
        error = result.metric("rate", flows=name) / flow["rate_bps"] - 1
        yield Figure(f"rate of {name}", error, RATE, flow.get("known_error", 0))
    highest = max(link["price"] or 0 for link in phase["links"].values())
    for name, link in phase["links"].items():
        # A price near zero has no relative error to speak of, and equal links share theirs freely.
        if (link["price"] or 0) > 0.2 * highest and phase["stability"]["routing_gain"]:
            error = result.metric("price", link=name) / link["price"] - 1
            yield Figure(f"price of {name}", error, PRICE, link.get("known_price_error", 0))
        if link["rate_bps"] > 0.5 * link["capacity_bps"] and phase["stability"]["guaranteed"]:
            yield Figure(f"swing of {name}", result.metric("oscillation", link=name), SWING, 0)
            yield Figure(f"drops of {name}", result.metric("drops", link=name), 0, 0)


def compare(
    phases: dict[int, Table], folder: Path, duration: float = DURATION
) -> Iterator[tuple[int, str, list[Figure]]]:
    """Simulate and run networks of one family together, and give each one's figures."""
    whole = scenario(list(phases), duration)
    for kind, start in (("simulate", simulate), ("packets", run)):
        result = start(whole, folder / kind, report=False)
        if not result.passed:
            raise RuntimeError(f"{result}: {result.problems}")
        for seed, phase in phases.items():
            yield seed, kind, list(figures(phase, result))


def _compared(phases: dict[int, Table]) -> list[tuple[int, str, list[Figure]]]:
    with tempfile.TemporaryDirectory() as folder:
        return list(compare(phases, Path(folder)))


def _batches(chosen: dict[int, Table]) -> Iterator[dict[int, Table]]:
    for family in range(len(FAMILIES)):
        seeds = [seed for seed in chosen if seed % len(FAMILIES) == family]
        for at in range(0, len(seeds), TOGETHER):
            yield {seed: chosen[seed] for seed in seeds[at : at + TOGETHER]}


def _choose(count: int, first: int) -> dict[int, Table]:
    """Networks that come to rest, until so many of them are also called settled."""
    chosen: dict[int, Table] = {}
    seeds = itertools.count(first)
    while sum(bool(phase["settled"]) for phase in chosen.values()) < count:
        if phase := resting(seed := next(seeds)):
            chosen[seed] = phase
    return chosen


def main(count: int = 100, first: int = 0) -> None:
    chosen = _choose(count, first)
    print(f"{len(chosen)} of {max(chosen) + 1 - first} networks come to rest; {count} are settled")
    # By kind and label: the networks, those within the bounds, and those within a stated error.
    tally: dict[tuple[str, str], np.ndarray] = defaultdict(lambda: np.zeros(3, int))
    with ProcessPoolExecutor(reservation.cores()) as pool:
        for seed, kind, found in itertools.chain.from_iterable(
            pool.map(_compared, _batches(chosen))
        ):
            missed = [each for each in found if abs(each.error) > each.allowed]
            label = "settled" if chosen[seed]["settled"] else "too scattered to be settled"
            tally[kind, label] += 1, not missed, all(each.explained for each in found)
            for each in missed:
                print(
                    f"  seed {seed} ({FAMILIES[seed % len(FAMILIES)]}, {label}), {kind}: "
                    f"{each.what} is off by {each.error:+.3f}; "
                    f"the prediction stated {each.stated:.3f}",
                    flush=True,
                )
    for (kind, label), (total, within, explained) in sorted(tally.items()):
        print(
            f"{kind}, {label}: {within} of {total} within {RATE:.0%} and {PRICE:.0%}, "
            f"{explained} within that or the stated error"
        )
    if any(explained < total for total, _, explained in tally.values()):
        raise SystemExit("some networks disagree with their prediction")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
