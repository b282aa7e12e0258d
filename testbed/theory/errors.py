"""How far a measurement may lie from a predicted rate or price, where that is known to be far."""

import numpy as np

from agents.laws.base import Array
from agents.laws.primal_dual import PrimalDual
from agents.laws.tcp import TcpModel
from testbed.theory.equilibrium import Operating

WORTH_STATING = 0.03
DEVIATIONS = 2.5  # one mean in eighty lies further out
SAWTOOTH, SHALLOW_SAWTOOTH = 0.06, 0.3
ROOM = 1.5  # over an estimate that leaves out a flow's own swings from one RTT to the next
SHALLOW = 10.0  # packets of queue, under which any burst of TCP's loses one


def of_flows(point: Operating, seconds: float) -> Array:
    """Each source's relative error in a mean over this long; 0 if there is none to state."""
    laws = (source.group.law for source in point.network.sources)
    rough = [law.known_error if isinstance(law, TcpModel) else 0.0 for law in laws]
    gained = _stated(_by_noise(point)[1])
    return np.asarray(np.maximum(rough, np.maximum(gained, by_chance(point, seconds))))


def _stated(errors: Array) -> Array:
    return np.where(errors > WORTH_STATING, np.ceil(100 * np.minimum(errors, 1.0)) / 100, 0.0)


def _by_noise(point: Operating) -> tuple[Array, Array]:
    """How much more each source pays for one rate, and how much more it sends at one price.

    The noise of its estimate swings a primal-dual window, and U' is convex: at a rate whose
    logarithm has variance v, its mean is exp(f (f + 1) v / 2) times U' at the mean rate.
    """
    net = point.network
    pays, sends = np.zeros((2, len(net.sources)))
    for at, source in enumerate(net.sources):
        if isinstance(law := source.group.law, PrimalDual):
            estimate = law.level_variance(-np.expm1(-point.route_level[at])) / point.log_phi**2
            variance = min((law.alpha / law.M / max(net.least_rtt[at], 1e-6)) ** 2 * estimate, 1.0)
            sends[at] = np.expm1(min(law.fairness + 1, 10) * variance / 2)
            pays[at] = (1 + sends[at]) ** min(law.fairness, 10) - 1
    return pays, sends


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
    # A bottleneck holds the sum of its rates, so a group gains only what others lose.
    held = net.hop_data & np.isin(net.hop_link, point.bottlenecks)
    share = np.zeros(len(net.sources))
    np.maximum.at(share, net.hop_source, held * point.hop_arrival / point.arrival[net.hop_link])
    error = np.abs(np.nan_to_num(moved)) * np.sqrt(np.maximum(1 - share, 0.0))
    return _stated(error * (net.responsive & (net.signal != "delay")))


def of_links(point: Operating) -> dict[int, float]:
    """The relative error in the rate of each link that has one to state."""
    net = point.network
    limits = point.queue * net.peak / net.mean_size
    return {
        at: SHALLOW_SAWTOOTH if limits[at] < SHALLOW - 0.01 else SAWTOOTH for at in net.sawteeth
    }
