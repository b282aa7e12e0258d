"""A scenario: its keys, where they came from, and the plan that they give."""

from pydantic import PrivateAttr

from topologies.model import TopLevel
from topologies.origin import Origin
from topologies.plan import Plan
from topologies.planning import make_plan


class Scenario(TopLevel):
    """One experiment: a network, its traffic, what happens to it and what should come out."""

    _origin: Origin = PrivateAttr(default_factory=Origin)

    def plan(self) -> Plan:
        """Check the scenario as a whole and resolve it. Raises ScenarioError."""
        with self._origin.blamed():
            return make_plan(self, self._origin)
