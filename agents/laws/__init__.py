"""The laws, and the interface for writing your own."""

from agents.laws.base import AqmLaw, CapacityLaw, Feedback, Load, SourceLaw, State, param

__all__ = ["AqmLaw", "CapacityLaw", "Feedback", "Load", "SourceLaw", "State", "param"]
