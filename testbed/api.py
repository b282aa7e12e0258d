"""fluidbed from Python. With `topologies` and `agents.laws`, this is the public face."""

from testbed.errors import FluidbedError
from testbed.report import compare, report
from testbed.results import Result, read_result
from testbed.run import run
from testbed.run.shell import network
from testbed.simulate import simulate
from testbed.sweep import sweep
from testbed.theory import design, predict

__all__ = [
    "FluidbedError",
    "Result",
    "compare",
    "design",
    "network",
    "predict",
    "read_result",
    "report",
    "run",
    "simulate",
    "sweep",
]
