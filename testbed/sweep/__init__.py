"""Many runs of one scenario, on this machine or a Dask cluster, and one table of them."""

from testbed.sweep.driver import Sweep, sweep

__all__ = ["Sweep", "sweep"]
