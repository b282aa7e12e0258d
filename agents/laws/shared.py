"""Parts that several laws share: utilities, prices carried by marks, and limits."""

import math
from typing import Any

import numpy as np

from agents.laws.base import AqmLaw, Array, Feedback, Load, SourceLaw, State, param
from agents.laws.model import LinkPoint, Response, SourcePoint, Spectrum, moving_average

MIN_WINDOW = 0.05  # a flow must keep sending to learn that the price has fallen
MAX_WINDOW = 1e8
MIN_RATE = 1.0
FIRST_RATE = 20.0  # of a rate law, until its first ACK
MIN_RTT = 1e-4  # gains divide by the RTT, and a path may have no delay at all


class Utility(SourceLaw):
    """A source with a weighted alpha-fair utility: U'(x) = K / x^fairness."""

    K: float = param(50.0, "weight of the utility; with fairness 1, U = K log x", gt=0)
    fairness: float = param(1.0, "alpha of alpha-fairness: 1 is proportional", gt=0, le=20)

    def marginal(self, rate: Any) -> Any:
        """U'(x)."""
        return self.K * rate**-self.fairness

    def demand(self, q: float) -> float:
        """The rate at which U'(x) = q."""
        return float((self.K / q) ** (1 / self.fairness))

    def curvature(self, rate: float) -> float:
        """-U''(x)."""
        return float(self.fairness * self.marginal(rate) / rate)


class PriceReader(SourceLaw):
    """A source that reads its route's price from marks: Paganini et al. (2005), (36)."""

    signal = "price"

    marks: int = param(31, "how many of the latest packets the price is estimated from", ge=1)

    @property
    def highest_share(self) -> float:
        """With every packet marked, half a packet counts as unmarked, which keeps q finite."""
        return 1 - 0.5 / self.marks

    def read_price(self, feedback: Feedback) -> Array:
        share = np.minimum(feedback.mark_share, self.highest_share)
        return np.log1p(-share) / -math.log(feedback.phi)

    def estimator(self, s: Spectrum, at: SourcePoint) -> Spectrum:
        return moving_average(s, self.marks / at.rate)  # its delay is (37)


class PriceSetter(AqmLaw):
    """A link whose price integrates its excess over a virtual capacity, and sets its marks."""

    signal = "price"

    target: float = param(0.95, "virtual capacity, as a share of the real one", gt=0, le=1)

    def gain(self, capacity: float, flows: float) -> float:
        """dp/dt for each packet/s of excess."""
        raise NotImplementedError

    def start(self, capacity: float) -> State:
        return State(price=0.0, mark_prob=0.0)

    def update(self, state: State, load: Load) -> None:
        excess = load.arrival - self.target * load.capacity
        step = self.gain(load.capacity, load.flows) * excess * load.dt
        state.price = max(0.0, state.price + step)
        state.mark_prob = 1 - load.phi**-state.price

    def equilibrium(self, at: LinkPoint) -> float:
        return at.arrival / (self.target * at.capacity) - 1

    def linear(self, s: Spectrum, at: LinkPoint) -> Response:
        integral = self.gain(at.capacity, at.flows) / s
        return Response(arrival=integral, capacity=-self.target * integral)


def smooth(mean: float, sample: float, dt: float, time_constant: float) -> float:
    """One step of a first-order lag, exact for any dt."""
    if time_constant == 0:
        return sample
    return sample + (mean - sample) * math.exp(-dt / time_constant)


def probability(value: float) -> float:
    return min(1.0, max(0.0, value))


def clip(values: Any, low: Any, high: Any) -> Array:
    """np.clip, at a fraction of its cost on short arrays."""
    return np.minimum(np.maximum(values, low), high)
