"""Finds z in a box where each g(z) is zero, or pushes z against the bound that it is at.

It is Newton's method on the smoothed normal map (Chen and Mangasarian), with the smoothing taken
to zero. Iterates stay strictly inside the box, where every demand is finite.
"""

from typing import Any, Protocol

import numpy as np

from agents.laws.base import Array
from agents.laws.model import NoModel

FIRST_SMOOTHING, LAST_SMOOTHING = 1e-2, 1e-21
TOLERANCE = 1e-11
DENSE = 250  # up to this size, sparse matrices cost more than they save


class Problem(Protocol):
    low: Array
    high: Array

    def residual(self, z: Array, mu: float) -> Array: ...

    def jacobian(self) -> Any:
        """Of the latest residual."""


def matrix(rows: Any, columns: Any, values: Any, shape: tuple[int, int], dense: bool) -> Any:
    """A matrix from its entries; repeated ones add up."""
    if dense:
        flat = np.bincount(rows * shape[1] + columns, values, shape[0] * shape[1])
        return flat.reshape(shape)
    from scipy.sparse import csr_array

    return csr_array((values, (rows, columns)), shape=shape)


def plus(t: Array, mu: float) -> tuple[Array, Array]:
    """A smooth, positive max(t, 0), and its slope."""
    root = np.sqrt(t * t + 4 * mu)
    value = np.where(t > 0, (t + root) / 2, 2 * mu / (root + np.abs(t)))
    return value, value / root


def solve(problem: Problem) -> Array:
    """The solution, with the variables that are at a bound exactly there."""
    t = problem.low.copy()
    for mu in (FIRST_SMOOTHING, 1.0, 1e-5):
        if (found := _newton(problem, t, mu)) is not None:
            break
    else:
        raise NoModel("the solver found no equilibrium")
    t, shrink = found, 0.03
    while mu > LAST_SMOOTHING:
        if (found := _newton(problem, t, mu * shrink)) is not None:
            t, mu, shrink = found, mu * shrink, max(shrink**1.5, 0.01)
        elif (shrink := shrink**0.4) > 0.9:
            raise NoModel("the solver found no equilibrium")
    return np.clip(t, problem.low, problem.high)


def _inside(problem: Problem, t: Array, mu: float) -> tuple[Array, Array]:
    above, rising = plus(t - problem.low, mu)
    beyond, falling = plus(t - problem.high, mu)
    return np.minimum(problem.low + above - beyond, problem.high), rising - falling


def _newton(problem: Problem, t: Array, mu: float) -> Array | None:
    def evaluate(t: Array) -> tuple[Array, Array]:
        z, slope = _inside(problem, t, mu)
        return problem.residual(z, mu) + (z - t), slope

    tolerance = max(TOLERANCE, 0.1 * mu**0.5)
    error, slope = evaluate(t)
    for _ in range(60):
        # A variable far from zero, such as a price without bound, carries its own rounding.
        if np.all(np.abs(error) <= tolerance + 1e-14 * np.abs(t)):
            return t
        step = _step(problem.jacobian(), slope, error)
        size = np.linalg.norm(error)
        for length in 0.5 ** np.arange(40):
            error, slope = evaluate(t + length * step)
            if np.linalg.norm(error) <= (1 - 1e-4 * length) * size:
                t = t + length * step
                break
        else:
            return None
    return None


def _step(jacobian: Any, slope: Array, error: Array) -> Array:
    diagonal = slope - 1 - 1e-12  # the last term keeps dependent links from making it singular
    if isinstance(jacobian, np.ndarray):
        return np.asarray(np.linalg.solve(jacobian * slope + np.diag(diagonal), -error), float)
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import spsolve

    whole = jacobian @ diags_array(slope) + diags_array(diagonal)
    return np.asarray(spsolve(whole.tocsc(), -error))
