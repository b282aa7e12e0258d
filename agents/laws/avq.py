"""The adaptive virtual queue, after Kunniyur and Srikant."""

from agents.laws.base import AqmLaw, Load, State, param
from agents.laws.model import LinkPoint, Response, Spectrum
from agents.laws.shared import probability


class Avq(AqmLaw):
    """Marks what overflows a virtual queue, whose capacity adapts to hold a utilization."""

    name = "avq"
    series = ("virtual_capacity",)

    target: float = param(0.98, "the utilization to hold", gt=0, le=1)
    alpha: float = param(0.15, "how fast the virtual capacity adapts, in 1/s", gt=0)
    limit: float = param(50.0, "size of the virtual buffer", unit="queue", ge=0)

    def start(self, capacity: float) -> State:
        return State(mark_prob=0.0, virtual_capacity=capacity, backlog=0.0)

    def update(self, state: State, load: Load) -> None:
        step = self.alpha * (self.target * load.capacity - load.arrival) * load.dt
        state.virtual_capacity = min(load.capacity, max(0.0, state.virtual_capacity + step))
        backlog = max(0.0, state.backlog + (load.arrival - state.virtual_capacity) * load.dt)
        state.backlog = min(backlog, self.limit)
        overflow = backlog - state.backlog
        state.mark_prob = probability(overflow / (load.arrival * load.dt)) if overflow else 0.0

    def equilibrium(self, at: LinkPoint) -> float:
        return at.arrival / (self.target * at.capacity) - 1

    def linear(self, s: Spectrum, at: LinkPoint) -> Response:
        # With the virtual buffer full, p = 1 - virtual capacity / arrival.
        return Response(
            arrival=(1 - at.mark_prob + self.alpha / s) / at.arrival,
            capacity=-self.alpha * self.target / s / at.arrival,
        )
