"""What `[[expect]]` may ask of a link or of flows."""

from typing import Literal, NamedTuple

Unit = Literal["", "bit/s", "s", "packets", "price"]


class Metric(NamedTuple):
    unit: Unit
    doc: str


METRICS: dict[str, dict[str, Metric]] = {
    "link": {
        "utilization": Metric("", "rate divided by capacity"),
        "rate": Metric("bit/s", "what left the link"),
        "capacity": Metric("bit/s", "mean capacity"),
        "queue": Metric("packets", "mean queue"),
        "queue_max": Metric("packets", "the longest queue of any sample"),
        "queue_std": Metric("packets", "standard deviation of the queue"),
        "queue_delay": Metric("s", "mean queue divided by capacity"),
        "price": Metric("price", "mean price"),
        "mark_prob": Metric("", "mean marking probability"),
        "marks": Metric("", "packets marked"),
        "drops": Metric("", "packets dropped"),
        "rate_changes": Metric("", "how often the capacity changed"),
        "oscillation": Metric("", "standard deviation of the rate divided by its mean"),
        "capacity_headroom": Metric("", "capacity divided by rate"),
        "decay_time": Metric("s", "time constant of an exponential fit to the capacity"),
    },
    "flows": {
        "rate": Metric("bit/s", "mean rate of one flow"),
        "total_rate": Metric("bit/s", "rate of all the flows together"),
        "jain": Metric("", "Jain's fairness index of the flows' rates"),
        "rtt": Metric("s", "mean round-trip time"),
        "window": Metric("packets", "mean window"),
        "price": Metric("price", "mean price that the senders saw"),
        "marked": Metric("", "share of packets that were marked"),
        "lost": Metric("", "packets lost"),
        "oscillation": Metric("", "standard deviation of a flow's rate divided by its mean"),
        "completion_time": Metric("s", "mean time that a finite flow took"),
        "completed": Metric("", "finite flows that finished"),
    },
}
