"""Paganini, Wang, Doyle and Low (2005), (18)."""

import math

import numpy as np

from agents.laws.base import Feedback, State, param
from agents.laws.model import Response, SourcePoint, Spectrum
from agents.laws.shared import FIRST_RATE, MIN_RATE, MIN_RTT, PriceReader, clip


class Dual(PriceReader):
    """Sends at a rate that falls exponentially with the price, and faster at short RTTs."""

    name = "dual"
    price_unit = "s"
    control = "rate"

    max_rate: float = param(doc="the rate of one flow at zero price", unit="rate", gt=0)
    alpha: float = param(0.37, "loop gain; stable under pi/2", gt=0)
    M: float = param(1.0, "a bound on the number of bottlenecks on the route", gt=0)

    def start(self, n: int) -> State:
        first = np.full(n, min(FIRST_RATE, self.max_rate))
        return State(rate=first, ceiling=first.copy(), price=np.zeros(n))

    def update(self, state: State, feedback: Feedback) -> None:
        d = np.maximum(feedback.base_rtt, MIN_RTT)
        state.price = self.read_price(feedback)
        # A new flow has seen too few marks to jump to (18). The ceiling doubles each RTT.
        state.ceiling = np.minimum(state.ceiling + feedback.acked / d, self.max_rate)
        wanted = self.max_rate * np.exp(-self.alpha / self.M * state.price / d)
        state.rate = clip(wanted, MIN_RATE, state.ceiling)

    def equilibrium(self, at: SourcePoint) -> float:
        return self.max_rate * math.exp(-self.alpha * at.q / (self.M * at.base_rtt))

    def linear(self, s: Spectrum, at: SourcePoint) -> Response:
        return Response(q=-self.alpha * at.rate / (self.M * at.base_rtt))
