"""Gentle RED as in Gan, Walid and Low (2012); its linear model is (11) of Han et al."""

from agents.laws.base import AqmLaw, Load, State, param
from agents.laws.model import LinkPoint, Response, Spectrum
from agents.laws.shared import probability, smooth


class Red(AqmLaw):
    """Marks more as the averaged queue grows: max_p at `max`, and everything at twice `max`."""

    name = "red"

    min: float = param(50.0, "averaged queue at which marking starts", unit="queue", ge=0)
    max: float = param(150.0, "averaged queue at which it reaches max_p", unit="queue", gt=0)
    max_p: float = param(0.1, "probability at `max`", gt=0, le=1)
    average: float = param(0.5, "time constant of the queue's average", unit="time", ge=0)

    def __post_init__(self) -> None:
        if self.min >= self.max:
            raise ValueError(f"min ({self.min:g} packets) must be under max ({self.max:g} packets)")

    def slope(self, queue: float) -> float:
        if queue <= self.max:
            return self.max_p / (self.max - self.min)
        return (1 - self.max_p) / self.max

    def line(self, queue: float) -> float:
        """The probability, before it is held in [0, 1]."""
        return self.max_p + self.slope(queue) * (queue - self.max)

    def start(self, capacity: float) -> State:
        return State(mark_prob=0.0, mean_queue=0.0)

    def update(self, state: State, load: Load) -> None:
        state.mean_queue = smooth(state.mean_queue, load.queue, load.dt, self.average)
        state.mark_prob = probability(self.line(state.mean_queue))

    def equilibrium(self, at: LinkPoint) -> float:
        return (self.line(at.queue) - at.mark_prob) / self.max_p

    def linear(self, s: Spectrum, at: LinkPoint) -> Response:
        return Response(queue=self.slope(at.queue) / (s * self.average + 1))
