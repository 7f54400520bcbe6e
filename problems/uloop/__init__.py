"""A U-loop reactor for single-cell protein, after Ritschel and others (IEEE CCTA 2019).

The structure and the noise are the paper's. It does not print its physical constants or its
inputs, so the plant and the start-up are ours, and its figures are not reproduced.
"""

from .model import reactor, reactor_with_drift
from .study import PAPER_SCHEME, run, sampled, start_up

__all__ = ["PAPER_SCHEME", "reactor", "reactor_with_drift", "run", "sampled", "start_up"]
