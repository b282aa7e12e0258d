"""Paganini, Wang, Doyle and Low (2005), (35)."""

from agents.laws.shared import MIN_RATE, PriceSetter


class VirtualDelay(PriceSetter):
    """Its price is the queueing delay, in seconds, that a slightly slower link would have."""

    name = "virtual-delay"
    price_unit = "s"

    def gain(self, capacity: float, flows: float) -> float:
        return 1 / (self.target * max(capacity, MIN_RATE))  # a trace's capacity may be zero
