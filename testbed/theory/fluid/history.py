"""Past values of some columns, read at fractional delays."""

import numpy as np
from numpy.typing import NDArray

from agents.laws.base import Array

Index = NDArray[np.intp]
Mask = NDArray[np.bool_]
Tap = tuple[Index, Array]  # where to read, relative to the newest row, and the older row's weight


class History:
    """A ring of rows. Before the first push, the row n steps back is `first - n * slope`."""

    def __init__(self, depth: int, first: Array, slope: Array | float = 0.0) -> None:
        self._depth, self._width = depth, first.size
        ages = np.arange(depth)[::-1, None]
        self._rows = first.ravel() - ages * np.ravel(slope) * np.ones(first.size)
        self._flat = self._rows.reshape(-1)
        self._newest = depth - 1

    @property
    def reach(self) -> int:
        """The longest delay, in steps."""
        return self._depth - 2

    def push(self, row: Array) -> None:
        self._newest = (self._newest + 1) % self._depth
        self._rows[self._newest] = row

    def amend(self, row: Array) -> None:
        self._rows[self._newest] = row

    def tap(self, columns: Index, steps: Array) -> Tap:
        steps = np.minimum(np.maximum(steps, 0.0), self.reach)
        whole = steps.astype(np.intp)
        return columns - whole * self._width, steps - whole

    def read(self, tap: Tap) -> Array:
        places = tap[0] + self._newest * self._width  # negative places wrap round the ring
        newer = self._flat[places]
        return newer + (self._flat[places - self._width] - newer) * tap[1]
