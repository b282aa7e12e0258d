"""The same metrics, from a stored prediction."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.results import metrics
from testbed.results.metrics import Metrics
from testbed.results.outline import Outline
from testbed.results.samples import SLACK, Span
from testbed.results.subject import Subject

NOT_STORED = "the folder holds no prediction"


class NoPrediction(Exception):
    """The message is the reason."""


@dataclass
class Predicted:
    outline: Outline
    prediction: dict[str, Any]  # as `predict --json` prints it

    def phase(self, time: float) -> dict[str, Any]:
        for phase in self.prediction.get("phases", ()):
            if phase["start_s"] <= time + SLACK < phase["stop_s"]:
                return dict(phase)
        return {"no_prediction": self.prediction.get("no_prediction", NOT_STORED)}

    def value(self, subject: Subject, metric: str, span: Span) -> float:
        """The equilibrium value, which every phase that the span touches must share."""
        starts = [a for a, b in self.outline.phases if a < span[1] - SLACK and b > span[0] + SLACK]
        values = [self.at(subject, start).get(metric, math.nan) for start in starts]
        if not values or np.isnan(values).any():
            raise NoPrediction(f"the theory does not give {metric} of {subject}")
        if not np.allclose(values, values[0], rtol=1e-6, atol=0):
            raise NoPrediction("the span covers phases with different equilibria")
        return values[0]

    def at(self, subject: Subject, time: float) -> Metrics:
        phase = self.phase(time)
        if subject.link is not None:
            entry = _entry(phase, "links", subject.link)
            keys = ("rate_bps", "capacity_bps", "queue_pkts", "price", "mark_prob")
            rate, capacity, queue, price, mark_prob = (_number(entry, key) for key in keys)
            bits = 8 * self.outline.packet_size
            return metrics.link_means(rate, capacity, queue, price, mark_prob, bits)
        active = self.outline.active(time)
        groups = [group for group in active if not subject.groups or group.name in subject.groups]
        if not groups:
            raise NoPrediction(f"none of {subject} runs then")
        entries = [_entry(phase, "flows", group.name) for group in groups]
        counts = np.array([group.count for group in groups], float)
        rate_bps, rtt, window, prices = (
            np.array([_number(entry, key) for entry in entries])
            for key in ("rate_bps", "rtt_s", "window_pkts", "price")
        )
        total = float(counts @ rate_bps)
        return {
            "rate": total / counts.sum(),
            "total_rate": total,
            "jain": metrics.jain(rate_bps, counts),
            "rtt": metrics.mean(rtt, counts),
            "window": metrics.mean(window, counts),
            "price": metrics.mean(prices, counts),
        }


def _entry(phase: dict[str, Any], kind: str, name: str) -> dict[str, Any]:
    entry = (phase.get(kind) or {}).get(name)
    if entry is None:
        raise NoPrediction(phase.get("no_prediction") or f"the theory says nothing of {name}")
    if entry.get("no_prediction"):
        raise NoPrediction(entry["no_prediction"])
    return dict(entry)


def _number(entry: dict[str, Any], key: str) -> float:
    return math.nan if entry.get(key) is None else float(entry[key])
