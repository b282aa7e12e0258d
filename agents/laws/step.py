"""Threshold marking, as DCTCP expects."""

from agents.laws.base import AqmLaw, Load, State, param
from agents.laws.model import LinkPoint, NoModel, Response, Spectrum


class Step(AqmLaw):
    """Marks every packet while the queue is over a threshold."""

    name = "step"

    interval: float = param(0.001, "time between updates", unit="time", gt=0)
    threshold: float = param(20.0, "the longest queue that is not marked", unit="queue", gt=0)

    def update(self, state: State, load: Load) -> None:
        state.mark_prob = float(load.queue > self.threshold)

    def equilibrium(self, at: LinkPoint) -> float:
        return at.queue / self.threshold - 1

    def linear(self, s: Spectrum, at: LinkPoint) -> Response:
        raise NoModel("a step has no slope to linearize: the queue cycles about its threshold")
