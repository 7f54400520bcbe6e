"""Optimisers as generators, which yield the points they want evaluated and receive the results.

That way the loss is compiled once, on its own, whichever optimiser and line search use it.
"""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from jaxest._loss.evaluation import Point

_Result = TypeVar("_Result")
Asking = Generator[np.ndarray, Point, _Result]
NextPoint = Asking[Point | None]

LONGEST_MOVE = 3.0
"""In a log or logit coordinate; a longer move can land where the loss no longer depends on it."""


class Stepper(Protocol):
    def step(self, point: Point) -> NextPoint:
        """The next point, or None if the optimiser can get no further."""


class Metric(NamedTuple):
    """The moves in `z` that an optimiser takes for its unit steps."""

    root: np.ndarray
    """One in each column; or a vector, of lengths along the axes."""

    @property
    def is_newtons(self) -> bool:
        """Whether it is a matrix, along whose columns the loss has a curvature of one."""
        return self.root.ndim == 2

    def move(self, step: np.ndarray) -> np.ndarray:
        return self.root @ step if self.is_newtons else self.root * step

    def slopes(self, gradient: np.ndarray) -> np.ndarray:
        return gradient @ self.root if self.is_newtons else gradient * self.root

    @classmethod
    def of(cls, columns: np.ndarray) -> "Metric":
        """Square, so that one compiled optimiser serves whatever the rank."""
        return cls(np.pad(columns, ((0, 0), (0, len(columns) - columns.shape[1]))))


def longest_step(direction: np.ndarray, bounded: np.ndarray) -> float:
    move = float(np.max(np.abs(direction[bounded]), initial=0.0))
    return LONGEST_MOVE / move if move > 0 else np.inf


def lowest(*points: Point) -> Point:
    return min(points, key=lambda point: point.value)


@np.errstate(all="ignore")
def answered(asking: Generator[Any, Point, _Result], answer: Callable[[Any], Point]) -> _Result:
    """The result of a generator that is run to its end."""
    point: Any = None
    while True:
        try:
            question = asking.send(point)
        except StopIteration as stop:
            return cast(_Result, stop.value)
        point = answer(question)
