"""How far a measurement may lie from a predicted rate or price, where that is known to be far."""

import numpy as np

from agents.laws.base import Array
from agents.laws.dual import Dual
from agents.laws.primal_dual import PrimalDual
from agents.laws.tcp import TcpModel
from testbed.theory.equilibrium import Operating

WORTH_STATING = 0.03
DEVIATIONS = 2.5  # one mean in eighty lies further out
SAWTOOTH, SHALLOW_SAWTOOTH = 0.06, 0.3
ROOM = 1.5  # over an estimate that leaves out a flow's own swings from one RTT to the next
LARGE = 0.4  # a deviation of a link's load, over its mean, at which linear theory fails
SHALLOW = 10.0  # packets of queue, under which any burst of TCP's loses one


def of_flows(point: Operating, seconds: float) -> Array:
    """Each source's relative error in a mean over this long; 0 if there is none to state."""
    laws = (source.group.law for source in point.network.sources)
    rough = [law.known_error if isinstance(law, TcpModel) else 0.0 for law in laws]
    gained = _stated(_by_noise(point)[1])
    return np.asarray(np.maximum(rough, np.maximum(gained, by_chance(point, seconds))))


def _stated(errors: Array) -> Array:
    return np.where(errors > WORTH_STATING, np.ceil(100 * np.minimum(errors, 1.0)) / 100, 0.0)


def _variances(point: Operating) -> Array:
    """Of the logarithm of each source's rate, from the noise of the price that it estimates."""
    net = point.network
    found = np.zeros(len(net.sources))
    for at, source in enumerate(net.sources):
        if isinstance(law := source.group.law, PrimalDual | Dual):
            estimate = law.level_variance(-np.expm1(-point.route_level[at])) / point.log_phi**2
            found[at] = (law.alpha / law.M / max(net.least_rtt[at], 1e-6)) ** 2 * estimate
    return np.minimum(found, 1.0)


def _by_noise(point: Operating) -> tuple[Array, Array]:
    """By how much that noise moves each source's price at one rate, and its rate at one price."""
    pays, sends = np.zeros((2, len(point.network.sources)))
    for at, (source, v) in enumerate(zip(point.network.sources, _variances(point), strict=True)):
        if isinstance(law := source.group.law, PrimalDual):
            # U' is convex: its mean is exp(f (f + 1) v / 2) times U' at the mean rate.
            sends[at] = np.expm1(min(law.fairness + 1, 10) * v / 2)
            pays[at] = (1 + sends[at]) ** min(law.fairness, 10) - 1
        elif isinstance(law, Dual):
            # A flow that is slow takes long to renew its marks, so it stays slow for longer.
            sends[at] = ROOM * np.expm1(v / 2)
            pays[at] = v / 2 / max(np.log(law.max_rate / point.rate[at]), v, 1e-9)
    return pays, sends


def shaken(point: Operating, margin: float) -> bool:
    """Whether that noise, grown by a loop with this gain margin, is no small error for a link."""
    net = point.network
    spread = net.hop_data * point.hop_arrival**2 * (_variances(point) / net.count)[net.hop_source]
    share = np.sqrt(net.by_link(spread)) / np.maximum(point.arrival, 1e-9)
    return bool(margin > 1 and (share[point.bottlenecks] > LARGE * (1 - 1 / margin)).any())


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
    # A link holds the sum of its rates, so a group gains only what others lose. Each link of the
    # route counts by its part in the marks.
    held = ((point.level + point.overflow) / np.maximum(point.arrival, 1e-9))[net.hop_link]
    share = net.by_source(net.hop_data * point.hop_arrival * held)
    share /= np.maximum(point.route_level, 1e-300)
    error = np.abs(np.nan_to_num(moved)) * np.sqrt(np.maximum(1 - share, 0.0))
    return _stated(error * (net.responsive & (net.signal != "delay")))


def of_links(point: Operating) -> dict[int, float]:
    """The relative error in the rate of each link that has one to state."""
    net = point.network
    limits = point.queue * net.peak / net.mean_size
    return {
        at: SHALLOW_SAWTOOTH if limits[at] < SHALLOW - 0.01 else SAWTOOTH for at in net.sawteeth
    }
