"""Optimisers as generators, which yield the points they want evaluated and receive the results.

That way the loss is compiled once, on its own, whichever optimiser and line search use it.
"""

from collections.abc import Generator
from typing import Protocol

import numpy as np

from jaxest._fitting.problem.evaluation import Point

Step = Generator[np.ndarray, Point, Point | None]

LONGEST_MOVE = 3.0
"""In a log or logit coordinate; a longer move can land where the loss no longer depends on it."""


class Stepper(Protocol):
    descends: bool
    """Whether every step lowers the loss, and the search may be moved to a better point."""

    def step(self, point: Point) -> Step:
        """The next point, or None if the optimiser can get no further."""


def longest_step(direction: np.ndarray, bounded: np.ndarray) -> float:
    move = np.max(np.abs(direction[bounded]), initial=0.0)
    return LONGEST_MOVE / move if move > 0 else np.inf
