"""`design`: parameters that the papers' rules guarantee, with the margin that they yield."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from agents.laws.base import AqmLaw, Law
from agents.laws.pi import Pi
from agents.laws.primal_dual import PrimalDual
from agents.laws.red import Red
from testbed.errors import BadInput
from testbed.theory.equilibrium import Operating
from testbed.theory.phases import solve_phases
from testbed.theory.prediction import predict
from testbed.theory.theorems import han, paganini
from topologies.plan import Plan

if TYPE_CHECKING:
    from topologies import Scenario

ROOM = 0.9  # how much of a bound a design takes
WANTED_MARGIN = 2.0


@dataclass(frozen=True)
class Design:
    """Laws by the name of their link or group, and the least margins over all phases."""

    rule: str
    gain_margin: float
    gain_margin_with_lag: float
    guaranteed: bool
    links: Mapping[str, Law] = field(default_factory=dict)
    flows: Mapping[str, Law] = field(default_factory=dict)
    phi: float | None = None

    def toml(self) -> str:
        """Each `aqm` or `source` line replaces the one in the table of the same name."""
        lines = [
            f"# {self.rule}",
            f"# Gain margin {self.gain_margin:.3g}, and {self.gain_margin_with_lag:.3g} with lag, "
            f"in the worst phase; {'a' if self.guaranteed else 'no'} theorem guarantees stability.",
        ]
        if self.phi is not None:
            lines.append(f"phi = {self.phi!r}")
        tables: dict[tuple[str, str], list[str]] = {}
        for name, law in self.links.items():
            link, line = name.removesuffix(":reverse"), f"aqm = {_inline(law)}"
            line = line if link == name else f"reverse = {{ {line} }}"
            tables.setdefault(("links", link), []).append(line)
        for name, law in self.flows.items():
            tables["flows", name] = [f"source = {_inline(law)}"]
        for (kind, name), body in tables.items():
            lines += ["", f"[[{kind}]]", f"name = {json.dumps(name, ensure_ascii=False)}", *body]
        return "\n".join(lines) + "\n"


def _inline(law: Law) -> str:
    words = [f'law = "{law.name}"']
    for each in fields(law):
        value, unit = getattr(law, each.name), each.metadata.get("unit")
        if value != each.default or each.name in _SHOWN:
            text = f'"{value:.10g}{"s" if unit == "time" else "p"}"' if unit else json.dumps(value)
            words.append(f"{each.name} = {text}")
    return "{ " + ", ".join(words) + " }"


_SHOWN = {"gain", "zero", "target", "min", "max", "max_p", "average", "alpha", "beta", "M"}


def design(scenario: "Scenario | Plan | str | Path", law: str) -> Design:
    """Parameters of `pi`, `red` or `primal-dual` that keep every phase stable."""
    rules = {Pi.name: _pi, Red.name: _red, PrimalDual.name: _primal_dual}
    if (rule := rules.get(law.strip().lower())) is None:
        raise BadInput(f'there is no design rule for "{law}"; choose from {", ".join(rules)}')
    return rule(predict(scenario)._plan)


def _round(value: float) -> float:
    """Down to three digits, so that what is printed is what was judged."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return float(f"{math.floor(value / unit + 1e-9) * unit:.3g}")


def _points(plan: Plan) -> list[Operating]:
    phases = solve_phases(plan)
    for solved in phases:
        for _, why in solved.failed:
            raise BadInput(f"cannot design without a prediction: {why}")
    points = [point for solved in phases for point in solved.points if len(point.bottlenecks)]
    if not points:
        raise BadInput("no link is a bottleneck of responsive flows: there is nothing to design")
    return points


def _judged(plan: Plan, rule: str, **laws: Any) -> Design:
    parts = [part for _, parts in predict(plan)._phases for part in parts]
    for part in parts:
        if part.unknown:
            raise BadInput(f"cannot judge the design: {part.unknown}")
    phases = predict(plan).to_json()["phases"]
    proven = all(
        phase["stability"]["guaranteed"]
        for phase in phases
        if phase["stability"]["routing_gain"] is not None
    )
    ideal, lagged = min(p.margin for p in parts), min(p.margin_with_lag for p in parts)
    return Design(rule, ideal, lagged, proven, **laws)


def _with_aqms(plan: Plan, aqms: Mapping[str, AqmLaw | None]) -> Plan:
    links = tuple(replace(link, aqm=aqms.get(link.name, link.aqm)) for link in plan.directions)
    return replace(plan, directions=links)


def _holders(plan: Plan) -> dict[str, Pi]:
    """A PI for each link that has an AQM, or else for each bottleneck. Gains do not move its
    equilibrium, so any will do to find that."""
    links = [link for link in plan.directions if link.aqm is not None]
    if not links:
        names = {p.network.links[at].name for p in _points(plan) for at in p.bottlenecks}
        links = [link for link in plan.directions if link.name in names]
    holders = {}
    for link in links:
        old = link.aqm
        target = min(link.buffer / 2, max(20.0, 0.02 * (link.rate or 0) / plan.packet_bits))
        if isinstance(old, Red):
            target = (old.min + old.max) / 2
        holders[link.name] = (
            old if isinstance(old, Pi) else Pi(target=_round(target), ecn=old.ecn if old else True)
        )
    return holders


def _models(plan: Plan) -> list[han.Model]:
    models = []
    for point in _points(plan):
        if (model := han.Model.of(point)) is None:
            raise BadInput(
                'the rules of Han et al. need { law = "tcp", cc = "reno" } flows, and at every '
                "bottleneck (a full access link is one) a fixed capacity and an AQM whose "
                "target fits in the buffer"
            )
        if point.routing_gain == 0:
            raise BadInput("the rules of Han et al. need routing of full rank; merge the links")
        models.append(model)
    return models


def _pi(plan: Plan) -> Design:
    holders = _holders(plan)
    models = _models(_with_aqms(plan, holders))
    # One gain and one zero for all links meet (15) outright.
    gain = _round(ROOM * min(model.pi_bound for model in models))
    zero = _round(ROOM * min(model.omega_0 for model in models))
    aqms = {name: replace(law, gain=gain, zero=zero) for name, law in holders.items()}
    return _judged(_with_aqms(plan, aqms), "PI by Proposition 2 of Han et al.", links=aqms)


def _red(plan: Plan) -> Design:
    """(12) bounds the slope, and the flattest RED through a queue and its probability starts at
    zero. So lengthen the queues until that line is flat enough, or the buffers are used up."""
    holders, tried = _holders(plan), []
    room = min(
        link.buffer / holders[link.name].target for link in plan.directions if link.name in holders
    )
    scales = [scale for k in range(25) if (scale := 1.25**k) <= ROOM * room] or [room / 2]
    for scale in scales:
        held = {name: replace(law, target=law.target * scale) for name, law in holders.items()}
        models = _models(_with_aqms(plan, held))
        average = _round(min(model.T.min() for model in models) / 2)
        highest = dict.fromkeys(held, 0.0)
        for point in (model.point for model in models):
            for at in point.bottlenecks:
                name = point.network.links[at].name
                highest[name] = max(highest[name], float(point.mark_prob[at]))
        aqms = {
            name: Red(
                min=0.0,
                max=_round(2 * law.target),
                max_p=_round(min(1.0, 2 * highest[name] or 0.1)),
                average=average,
                ecn=law.ecn,
            )
            for name, law in held.items()
            if highest[name]  # a link that is never congested keeps its law
        }
        candidate = _with_aqms(plan, aqms)
        tried.append((candidate, aqms))
        if all(model.red_gain <= model.red_bound for model in _models(candidate)):
            return _judged(candidate, "RED by Proposition 1 of Han et al.", links=aqms)
    rule = "No RED that fits the buffers meets Proposition 1 of Han et al.; this one is by Nyquist."
    designs = []
    for candidate, aqms in tried:
        designs.append(_judged(candidate, rule, links=aqms))
        if designs[-1].gain_margin_with_lag >= WANTED_MARGIN:
            break
    best = max(designs, key=lambda each: each.gain_margin_with_lag)
    if best.gain_margin_with_lag <= 1:
        raise BadInput("no RED that fits the buffers is stable here; raise `buffer`, or use pi")
    return best


def _primal_dual(plan: Plan) -> Design:
    crossed: dict[int, float] = {}
    prices, rtts = [], []
    for point in _points(plan):
        for at, source in enumerate(point.network.sources):
            count = float(point.routing[:, at].sum())
            if isinstance(source.group.law, PrimalDual) and count:
                crossed[source.index] = max(crossed.get(source.index, 0), count)
                prices.append(point.q[at])
                rtts.append(point.rtt[at])
    if not crossed:
        raise BadInput('no flows with source = { law = "primal-dual" } cross a bottleneck')
    # Centre the prices, on a logarithmic scale, between 5% and 95% of marks.
    middle = math.sqrt(math.log(0.95) * math.log(0.05) / (min(prices) * max(prices)))
    phi = float(f"{math.exp(min(middle, 690)):.{3 if middle > 1 else 9}g}")
    eta, M = ROOM * paganini.ETA, max(crossed.values())
    alpha = paganini.alpha_bound(eta) / WANTED_MARGIN
    rule = "primal-dual by Theorems 3 and 4 of Paganini et al."
    for _ in range(12):
        tuned: dict[str, Any] = {
            "alpha": _round(alpha),
            "beta": _round(_round(alpha) * eta / max(rtts) / M),
            "M": M,
        }
        groups = tuple(
            replace(group, law=replace(group.law, **tuned))
            if isinstance(group.law, PrimalDual)
            else group
            for group in plan.groups
        )
        laws = {group.name: group.law for group in groups if isinstance(group.law, PrimalDual)}
        result = _judged(replace(plan, groups=groups, phi=phi), rule, flows=laws, phi=phi)
        margin = result.gain_margin_with_lag
        if margin >= WANTED_MARGIN:
            return result
        if margin > 0:
            alpha *= ROOM * margin / WANTED_MARGIN
        else:  # the estimator's lag is too long for this zero, at any gain
            eta /= 2
    raise BadInput("found no alpha and beta with a margin of 2; run `check` for the likely cause")
