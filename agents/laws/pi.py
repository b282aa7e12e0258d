"""Han, Hollot, Chait and Misra, (14)."""

from agents.laws.base import AqmLaw, Load, State, param
from agents.laws.model import LinkPoint, Response, Spectrum
from agents.laws.shared import MIN_RATE, probability


class Pi(AqmLaw):
    """Holds the queue at a target by proportional and integral action."""

    name = "pi"

    interval: float = param(0.00625, "time between updates", unit="time", gt=0)
    gain: float = param(0.1, "probability for each second of queueing delay over the target", gt=0)
    zero: float = param(0.2, "where the integral takes over, in rad/s", gt=0)
    target: float = param(100.0, "the queue to hold", unit="queue", gt=0)

    def start(self, capacity: float) -> State:
        return State(mark_prob=0.0, integral=0.0)

    def update(self, state: State, load: Load) -> None:
        error = self.gain * (load.queue - self.target) / max(load.capacity, MIN_RATE)
        state.integral = probability(state.integral + self.zero * error * load.dt)
        state.mark_prob = probability(state.integral + error)

    def equilibrium(self, at: LinkPoint) -> float:
        return at.queue / self.target - 1

    def linear(self, s: Spectrum, at: LinkPoint) -> Response:
        return Response(queue=self.gain / at.capacity * (s + self.zero) / s)
