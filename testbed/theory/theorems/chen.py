"""Chen and Baras (2006): Lemma 1, Proposition 3 and Lemma 4."""

import math

from agents.laws.per_flow_backlog import PerFlowBacklog
from agents.laws.plug_and_play import PlugAndPlay
from testbed.theory.equilibrium import Operating
from testbed.theory.theorems.condition import Condition, Members, Theorem

OMEGA_0 = 1.1141571408719302  # solves omega sin(omega) = 1
K_0 = OMEGA_0 / math.tan(OMEGA_0)


def conditions(point: Operating) -> list[Condition]:
    if (members := Members.of(point, (PlugAndPlay,), (PerFlowBacklog,))) is None:
        return []
    net, links = point.network, point.bottlenecks
    lanes = [net.links[at].lanes for at in links]
    gains = [aqm.gain(0.0, net.flows[at]) for aqm, at in zip(members.aqms, links, strict=True)]
    share = (point.routing @ net.count / lanes * gains).max()
    share *= (point.rtt / net.least_rtt)[members.sources].max()

    def counted(theorem: Theorem) -> Condition:
        text = "the flows on a link, over the number by which it divides"
        return theorem.needs("flows", share, "<=", 1, text)

    if all(law.k is None for law in members.laws):
        lemma = Theorem("Chen and Baras Lemma 4")
        most = (members.crossed / [law.M for law in members.laws]).max()
        text = "the bottlenecks on a route, over its M"
        return [lemma.needs("M", most, "<=", 1, text), counted(lemma), lemma.full_rank(point)]
    if len(links) > 1 or len(members.laws) > 1:
        return []
    k = members.laws[0].k
    local, everywhere = Theorem("Chen and Baras Lemma 1"), Theorem("Chen and Baras Proposition 3")
    return [
        local.needs("k", k, "<=", K_0, "locally stable for every utility"),
        counted(local),
        everywhere.needs("k", k, "<=", 0.5, "globally stable"),
        counted(everywhere),
    ]
