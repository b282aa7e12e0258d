"""Vinnicombe (2002), (4)-(5)."""

from agents.laws.base import AqmLaw, Load, State, param
from agents.laws.model import LinkPoint, Response, Spectrum
from agents.laws.shared import smooth


class Power(AqmLaw):
    """Marks with probability (load / capacity)^B."""

    name = "power"

    B: float = param(10.0, "the exponent", gt=0)
    smoothing: float = param(
        0.02, "time constant of the load; 0 needs many packets an interval", unit="time", ge=0
    )

    def curve(self, load: float, capacity: float) -> float:
        return float((load / capacity) ** self.B) if load < capacity else 1.0

    def start(self, capacity: float) -> State:
        return State(mark_prob=0.0, z=0.0)

    def update(self, state: State, load: Load) -> None:
        state.z = smooth(state.z, load.arrival, load.dt, self.smoothing)
        state.mark_prob = self.curve(state.z, load.capacity)

    def equilibrium(self, at: LinkPoint) -> float:
        return at.arrival / at.capacity - float(at.mark_prob ** (1 / self.B))

    def linear(self, s: Spectrum, at: LinkPoint) -> Response:
        slope = self.B * at.mark_prob
        return Response(
            arrival=slope / at.arrival / (s * self.smoothing + 1),  # (10)
            capacity=-slope / at.capacity,
        )
