"""Metrics of any subject over any span of one result."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.results import metrics
from testbed.results.metrics import OF_COMPLETIONS, Metrics
from testbed.results.outline import Outline
from testbed.results.samples import SLACK, Samples, Span, whole_samples
from testbed.results.subject import Subject, second_half

OF_IDLE_LINKS = ("capacity", "decay_time", "rate_changes")


@dataclass
class Measured:
    outline: Outline
    flows: Samples
    links: Samples
    completions: Samples
    end: float  # every sample up to this time is whole

    def over(self, subject: Subject, span: Span) -> Metrics:
        if (subject, span) not in self._known:
            self._known[subject, span] = self._measure(subject, (span[0], min(span[1], self.end)))
        return self._known[subject, span]

    def spans(self, subject: Subject, metric: str) -> list[Span]:
        """Where a metric is taken when no span is named."""
        if metric in OF_COMPLETIONS:
            return [(0.0, self.outline.duration_s)]
        phases = self.outline.phases
        busy = [phase for phase in phases if subject.busy(self.outline, phase[0])]
        everywhere = subject.link is not None and (metric in OF_IDLE_LINKS or not busy)
        spans = [second_half(phase) for phase in (phases if everywhere else busy)]
        # A phase too short to hold a sample has nothing to judge.
        sample, duration = self.outline.sample_s, self.outline.duration_s
        return [span for span in spans if whole_samples(span, sample, duration)] or spans

    def overall(self, subject: Subject) -> Metrics:
        """Every metric, each pooled over its own `spans`."""
        result = self._pooled(subject, "rate")
        special = OF_COMPLETIONS if subject.link is None else OF_IDLE_LINKS
        others = self._pooled(subject, special[0])
        return result | {name: others[name] for name in special if name in others}

    def busy_links(self) -> list[str]:
        """The recorded directions that carry more than ACKs, or whose capacity a law sets."""
        outline, samples = self.outline, self.links
        routed = {hop for group in outline.groups for hop in group.route}
        recorded = [(hop, link) for hop, link in enumerate(outline.links) if link.name in samples]
        rates = {link.name: np.nansum(samples.of(link.name)["rate_bps"]) for _, link in recorded}
        return [
            link.name
            for hop, link in recorded
            if hop in routed
            or link.capacity
            or rates[link.name] > 0.2 * max(rates.values())  # a command may send the other way
            or rates[link.name] > 0.5 * np.nansum(samples.of(link.name)["capacity_bps"])
        ]

    def covers(self, span: Span) -> bool:
        return span[1] <= self.end + SLACK

    @cached_property
    def _known(self) -> dict[tuple[Subject, Span], Metrics]:
        return {}

    def _pooled(self, subject: Subject, metric: str) -> Metrics:
        spans = [span for span in self.spans(subject, metric) if span[0] < self.end]
        return metrics.pooled(
            [(min(span[1], self.end) - span[0], self.over(subject, span)) for span in spans]
        )

    def _measure(self, subject: Subject, span: Span) -> Metrics:
        outline = self.outline
        bits = 8 * outline.packet_size
        if subject.link is not None:
            return metrics.of_link(self.links.during(subject.link, span), bits)
        groups = [g for g in outline.groups if not subject.groups or g.name in subject.groups]
        if not groups:
            return {}
        seconds = whole_samples(span, outline.sample_s, outline.duration_s)
        result = metrics.of_flows([self.flows.during(g.name, span) for g in groups], seconds, bits)
        if seconds and not any(len(self.flows.during(g.name, span)["width"]) for g in groups):
            result["total_rate"] = 0.0 if all(g.finite for g in groups) else result["total_rate"]
        finite = [self.completions.during(g.name, span) for g in groups if g.finite]
        return result | (metrics.of_completions(finite) if finite and span[0] < span[1] else {})
