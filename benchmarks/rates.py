"""The search for the highest rate at which something works."""

import statistics
from collections.abc import Callable, Mapping, Sequence

TRIES = 3


def _highest(rates: Sequence[int], works: Callable[[int], bool]) -> int:
    low, high = -1, len(rates)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if works(rates[middle]) else (low, middle)
    return rates[low] if low >= 0 else 0


def report_highest(rates: Sequence[int], paths: Mapping[str, Callable[[int], bool]]) -> None:
    """Print each path's median. They take turns, so that the machine's moods hit all alike."""
    tries = [[_highest(rates, works) for works in paths.values()] for _ in range(TRIES)]
    for name, found in zip(paths, zip(*tries, strict=True), strict=True):
        print(f"{name}: {statistics.median(found)} Mbit/s, the median of {found}")
