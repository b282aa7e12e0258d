"""Control laws, one a file. These are the names that a user's own law needs."""

from agents.laws.base import AqmLaw, CapacityLaw, Feedback, Load, SourceLaw, State, param
from agents.laws.model import LinkPoint, NoModel, Response, SourcePoint

__all__ = [
    "AqmLaw",
    "CapacityLaw",
    "Feedback",
    "LinkPoint",
    "Load",
    "NoModel",
    "Response",
    "SourceLaw",
    "SourcePoint",
    "State",
    "param",
]
