"""Failures that get one message and an exit status, never a traceback.

Bad scenarios raise topologies.ScenarioError, which has status 2.
"""


class FluidbedError(Exception):
    """The run broke."""

    status = 1


class BadInput(FluidbedError):
    """An argument or a result folder is not usable."""

    status = 2


class MachineLacks(FluidbedError):
    """The machine lacks something; the message says what, and the fix."""

    status = 4
