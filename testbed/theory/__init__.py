"""What should happen in a scenario: equilibrium, stability and design. Needs no privileges."""

from testbed.theory.advice import warnings
from testbed.theory.designs import Design, design
from testbed.theory.prediction import Prediction, predict

__all__ = ["Design", "Prediction", "design", "predict", "warnings"]
