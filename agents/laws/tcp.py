"""The kernel's TCP, and the fluid model of Reno in Han, Hollot, Chait and Misra, (1)."""

import math

import numpy as np

from agents.laws.base import Feedback, State, Tcp, param
from agents.laws.model import Response, SourcePoint, Spectrum
from agents.laws.shared import MAX_WINDOW, MIN_RTT, clip

LEAST_WINDOW = 2.0  # marks cannot hold the kernel's Reno under this


class KernelTcp(Tcp):
    """The kernel's own TCP, with any congestion control that it offers. Only Reno has a model."""

    name = "tcp"
    sums_marks = True

    constant: float = param(2.0, "k in Reno's model w = sqrt(k/q); packets ignore it", gt=0)

    @property
    def no_fluid_model(self) -> str | None:
        return None if self.cc == "reno" else f"the kernel's {self.cc} has no model"

    def start(self, n: int) -> State:
        return State(window=np.full(n, 10.0), signals=np.zeros(n))

    def update(self, state: State, feedback: Feedback) -> None:
        w, marked = state.window, feedback.marked + feedback.lost
        state.signals = np.minimum(state.signals + marked, 1.0)
        # However many packets are marked, Reno halves only once in an RTT.
        most = w * (1 - 0.5 ** (feedback.dt / np.maximum(feedback.rtt, MIN_RTT)))
        step = np.maximum((feedback.acked + feedback.lost) / w - marked * w / self.constant, -most)
        slow_start = state.signals < 1
        state.window = clip(
            w + np.where(slow_start, feedback.acked, step), LEAST_WINDOW, MAX_WINDOW
        )

    def equilibrium(self, at: SourcePoint) -> float:
        if self.no_fluid_model:
            return super().equilibrium(at)
        return max(LEAST_WINDOW, math.sqrt(self.constant / at.q))

    def linear(self, s: Spectrum, at: SourcePoint) -> Response:
        if self.constant / at.q < LEAST_WINDOW**2:
            return Response()
        return Response(q=-1 / (at.rtt * at.q) / (s + 2 / (at.window * at.rtt)))  # (3)
