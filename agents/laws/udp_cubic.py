"""RFC 9438 (Xu, Ha, Rhee, Goel and Eggert, 2023); slow start ends as in Ha and Rhee (2011)."""

import math

from agents.laws import Ack, State, param
from agents.laws.udp_reno import UdpReno


class UdpCubic(UdpReno):
    """CUBIC over UDP: the window follows a cubic curve in time through its last maximum.

    It differs from the kernel's as `udp-reno` does, and HyStart ends slow start only on a rise of
    the RTT, and not on the length of ACK trains. Like the kernel's, it rounds a decrease down to
    whole packets, and where Reno would be faster it grows by 0.53 packets each RTT.
    """

    name = "udp-cubic"

    C: float = param(0.4, "the curve's scale, in packets/s^3", gt=0)
    beta: float = param(0.7, "the share of the window that a decrease leaves", gt=0, le=0.99)
    fast_convergence: bool = param(True, "give way sooner when the maximum is falling")
    hystart: bool = param(True, "end slow start when the RTT rises")
    rfc_growth: bool = param(False, "past the last maximum, grow as fast as Reno (the RFC's 4.3)")

    @property
    def cubic(self) -> bool:
        return True

    @property
    def no_fluid_model(self) -> str | None:
        if (self.C, self.beta) == (0.4, 0.7):
            return None
        return f"the model of {self.name} holds only for the RFC's C and beta"

    def open(self) -> State:
        flow = super().open()
        flow.w_max = flow.prior = 0.0
        flow.epoch, flow.round_rtt, flow.samples = None, math.inf, 0
        return flow

    def slow_start(self, flow: State, ack: Ack) -> None:
        super().slow_start(flow, ack)
        if ack.new_round:
            flow.round_rtt, flow.samples = math.inf, 0
        flow.round_rtt, flow.samples = min(flow.round_rtt, ack.rtt), flow.samples + ack.acked
        risen = flow.round_rtt > ack.base_rtt + min(max(ack.base_rtt / 8, 0.004), 0.016)
        if self.hystart and risen and flow.samples >= 8 and flow.window >= 16:
            flow.threshold = flow.window

    def increase(self, flow: State, ack: Ack) -> None:
        window = flow.window
        if flow.epoch is None:
            flow.epoch, flow.w_est, flow.w_max = ack.now, window, max(flow.w_max, window)
            flow.K = ((flow.w_max - window) / self.C) ** (1 / 3)
        as_reno = self.rfc_growth and flow.w_est >= flow.prior
        alpha = 1.0 if as_reno else 3 * (1 - self.beta) / (1 + self.beta)
        flow.w_est += alpha * ack.acked / window
        if self._curve(flow, ack.now) < flow.w_est:
            flow.window = max(window, flow.w_est)
        else:
            target = min(max(self._curve(flow, ack.now + ack.smooth_rtt), window), 1.5 * window)
            flow.window += (target - window) * min(ack.acked / window, 1.0)

    def _curve(self, flow: State, time: float) -> float:
        return self.C * (time - flow.epoch - flow.K) ** 3 + flow.w_max

    def decrease(self, flow: State, ack: Ack) -> float:
        falling = self.fast_convergence and flow.window < flow.w_max
        flow.w_max = flow.window * ((1 + self.beta) / 2 if falling else 1.0)
        flow.prior, flow.epoch = flow.window, None
        return math.floor(math.floor(flow.window) * self.beta + 1e-9)

    def on_timeout(self, flow: State, ack: Ack) -> None:
        super().on_timeout(flow, ack)
        flow.w_max, flow.epoch = 0.0, None
