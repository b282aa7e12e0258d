"""How far a measurement may lie from a predicted rate or price, where that is known to be far."""

from contextlib import suppress

import numpy as np

from agents.laws.base import Array
from agents.laws.demand_curve import DemandCurve
from agents.laws.primal_dual import PrimalDual
from agents.laws.shared import PriceReader, Utility
from agents.laws.tcp import TcpModel
from testbed.theory.equilibrium import Operating

WORTH_STATING = 0.03
DEVIATIONS = 2.5  # one mean in eighty lies further out
SAWTOOTH, SHALLOW_SAWTOOTH = 0.06, 0.3
UPPER_BOUND = 1.0  # the error of a rate that may be anything less
ROOM = 1.5  # over an estimate that leaves out a flow's own swings from one RTT to the next
STEPS = 3.0  # measured: a rate that moves by steps comes nearer to 0 than one that moves by factors
LARGE = 0.3  # a deviation of a link's load, over its mean, at which linear theory fails
SHALLOW = 10.0  # packets of queue, under which any burst of TCP's loses one


def of_flows(point: Operating, seconds: float) -> Array:
    """Each source's relative error in a mean over this long; 0 if there is none to state."""
    laws = (source.group.law for source in point.network.sources)
    rough = [law.known_error if isinstance(law, TcpModel) else 0.0 for law in laws]
    rough = np.where(bursting(point), UPPER_BOUND, rough).tolist()
    # What the noise of some flows does to a price, the others on that link pay too.
    paid = _along_marks(point, of_prices(point)[point.network.hop_link]) * _others(point)
    shifted = np.maximum(_by_noise(point)[1], paid)
    return np.asarray(np.maximum(rough, _stated(shifted + by_chance(point, seconds))))


def bursting(point: Operating) -> np.ndarray:
    """TCP sources whose ACKs overflow a link. The model leaves out the bursts that follow."""
    net = point.network
    tcp = net.responsive & [isinstance(source.group.law, TcpModel) for source in net.sources]
    return tcp & (net.by_source(1.0 * (~net.hop_data & point.full[net.hop_link])) > 0)


def _stated(errors: Array) -> Array:
    return np.where(errors > WORTH_STATING, np.ceil(100 * np.minimum(errors, 1.0)) / 100, 0.0)


def _variances(point: Operating) -> Array:
    """Of the logarithm of each source's rate, from the noise of the price that it estimates."""
    net = point.network
    found = np.zeros(len(net.sources))
    for at, source in enumerate(net.sources):
        law, rate = source.group.law, point.rate[at]
        if isinstance(law, PriceReader) and net.responsive[at] and min(point.q[at], rate) > 1e-12:
            estimate = law.level_variance(-np.expm1(-point.route_level[at])) / point.log_phi**2
            renewed = np.pi * rate / law.marks  # how fast the noise changes
            with suppress(Exception):  # the verdict reports a missing or faulty linear model
                found[at] = _gain(point, at, renewed) ** 2 * estimate
    return np.minimum(found, 1.0)


def _by_noise(point: Operating) -> tuple[Array, Array]:
    """By how much that noise moves each source's price at one rate, and its rate at one price."""
    pays, sends = np.zeros((2, len(point.network.sources)))
    for at, (source, v) in enumerate(zip(point.network.sources, _variances(point), strict=True)):
        if isinstance(law := source.group.law, Utility) and not isinstance(law, DemandCurve):
            # U' is convex: its mean is exp(f (f + 1) v / 2) times U' at the mean rate.
            v *= 1.0 if isinstance(law, PrimalDual) else STEPS
            sends[at] = np.expm1(min(law.fairness + 1, 10) * v / 2)
            pays[at] = (1 + sends[at]) ** min(law.fairness, 10) - 1
        elif v:
            # A flow that is slow takes long to renew its marks, so it stays slow for longer.
            sends[at] = ROOM * np.expm1(v / 2)
            pays[at] = v / 2 / max(_gain(point, at, 1e-9) * point.q[at], v, 1e-9)
        if v and isinstance(law, PriceReader):
            # Near the most that marks can carry, the price must move far to move the estimate.
            unmarked = np.exp(-point.route_level[at])
            pays[at] /= max(law.mean_level_slope(1 - unmarked) * unmarked, 1e-9)
    return pays, sends


def _gain(point: Operating, at: int, omega: float) -> float:
    """The share by which a source's rate moves for a unit of price, at this frequency."""
    law, here = point.network.sources[at].group.law, point.source(at)
    return float(
        np.abs(law.linear(np.array([1j * omega]), here).q).item() / getattr(here, law.control)
    )


def shaken(point: Operating, margin: float) -> bool:
    """Whether that noise, grown by a loop with this gain margin, is no small error for a link."""
    net = point.network
    spread = net.hop_data * point.hop_arrival**2 * (_variances(point) / net.count)[net.hop_source]
    variance = (net.by_link(spread) / np.maximum(point.arrival, 1e-9) ** 2)[point.bottlenecks]
    # A loop's damping is about 1 - 1 / margin, and a variance grows as its inverse.
    return bool(margin > 1 and (variance > LARGE**2 * (1 - 1 / margin)).any())


def of_prices(point: Operating) -> Array:
    """Each link's relative error in its price; 0 if there is none to state."""
    net = point.network
    paid = net.by_link(net.hop_data * point.hop_arrival * _by_noise(point)[0][net.hop_source])
    return _stated(ROOM * paid / np.maximum(point.arrival, 1e-9))


def by_chance(point: Operating, seconds: float) -> Array:
    """What the randomness of marks and losses does to a group's mean rate."""
    net = point.network
    with np.errstate(all="ignore"):
        packets = net.count * point.rate * seconds
        deviation = np.sqrt(np.expm1(np.minimum(point.route_level, 30)) / packets) * point.q_slope
        moved = 1 - point.demand(point.q + DEVIATIONS * deviation, point.rtt) / point.rate
    error = np.abs(np.nan_to_num(moved)) * np.sqrt(_others(point))
    return np.asarray(error * (net.responsive & (net.signal != "delay")))


def _along_marks(point: Operating, of_hops: Array) -> Array:
    """For each source, a mean over its route in which each link counts by its part in the marks."""
    net = point.network
    marks = net.hop_data * (point.level + point.overflow)[net.hop_link]
    return net.by_source(marks * of_hops) / np.maximum(point.route_level, 1e-300)


def _others(point: Operating) -> Array:
    """Other groups' share of a source's links. They hold the sum, so it gains what others lose."""
    share = point.hop_arrival / np.maximum(point.arrival, 1e-9)[point.network.hop_link]
    return np.maximum(1 - _along_marks(point, share), 0.0)


def of_links(point: Operating) -> dict[int, float]:
    """The relative error in the rate of each link that has one to state."""
    net = point.network
    limits = point.queue * net.peak / net.mean_size
    found = {
        at: SHALLOW_SAWTOOTH if limits[at] < SHALLOW - 0.01 else SAWTOOTH for at in net.sawteeth
    }
    carrying = net.hop_link[net.hop_data & bursting(point)[net.hop_source]]
    return found | dict.fromkeys(carrying.tolist(), UPPER_BOUND)
