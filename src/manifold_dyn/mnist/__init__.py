"""The paper's experiment on real digits: 4 against 9, under a spike that says nothing of the label."""

from ._digits import Digits, load_digits
from ._experiment import experiment

__all__ = ["Digits", "experiment", "load_digits"]
