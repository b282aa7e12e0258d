"""What an experiment is: the scenario model, its loader and builders, and the plan it gives."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from topologies.errors import ScenarioError

if TYPE_CHECKING:
    from topologies.builders import dumbbell, parking_lot
    from topologies.loader import as_plan, load
    from topologies.model import Event, Expect, Flow, Link
    from topologies.scenario import Scenario

__all__ = [
    "Event",
    "Expect",
    "Flow",
    "Link",
    "Scenario",
    "ScenarioError",
    "as_plan",
    "dumbbell",
    "load",
    "parking_lot",
]

_HOMES = {
    "as_plan": "loader",
    "load": "loader",
    "dumbbell": "builders",
    "parking_lot": "builders",
    "Scenario": "scenario",
}


def __getattr__(name: str) -> Any:
    # Agents unpickle a Plan, and must not pay for pydantic and networkx to do it.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'model')}"), name)
