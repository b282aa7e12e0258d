"""The result folder. Names load on first use, so that writing never waits for pandas."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from testbed.results.reader import Result, read_result
    from testbed.results.writer import ResultWriter

__all__ = ["Result", "ResultWriter", "read_result"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "writer" if name == "ResultWriter" else "reader"
    return getattr(import_module(f"{__name__}.{module}"), name)
