"""Steppers: optimisers as a pure `init` and `step`, each of which asks for one evaluation.

A compiled loop traces them. The host runs the same code in NumPy, so that a single fit compiles
only its loss.
"""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from jaxest._jax import AnyArray, choose, numpy_for
from jaxest._linalg.dense import dot
from jaxest._loss.evaluation import Point

_Result = TypeVar("_Result")
Asking = Generator[np.ndarray, Point, _Result]
"""Work on the host that yields the points it wants evaluated, and receives the results."""

LONGEST_MOVE = 3.0
"""In a log or logit coordinate; a longer move can land where the loss no longer depends on it."""


class Metric(NamedTuple):
    """The moves in `z` that an optimiser takes for its unit steps."""

    root: Any
    """One in each column; or a vector, of lengths along the axes."""
    is_newtons: Any = np.False_
    """Whether the loss has a curvature of one along each."""

    def move(self, step: AnyArray) -> Any:
        return dot(self.root, step) if self.root.ndim == 2 else self.root * step

    def slopes(self, gradient: AnyArray) -> Any:
        if self.root.ndim == 2:
            return dot(gradient, self.root)
        return gradient * (self.root[None] if gradient.ndim == 2 else self.root)

    def then(self, columns: AnyArray) -> "Metric":
        """With these combinations of its steps for the new ones."""
        root = dot(self.root, columns) if self.root.ndim == 2 else self.root[:, None] * columns
        return Metric(root, np.True_)

    @classmethod
    def of(cls, columns: np.ndarray) -> "Metric":
        """Square, so that one compiled optimiser serves whatever the rank."""
        return cls(np.pad(columns, ((0, 0), (0, len(columns) - columns.shape[1]))), np.True_)


class Stride(NamedTuple):
    """A stepper's state."""

    point: Point
    """The last that it has accepted."""
    metric: Metric
    trial: Any
    """The `z` that it wants evaluated."""
    own: Any
    is_fresh: Any = np.True_
    """Whether it has had no step, and so waits for its own `point`."""
    has_moved: Any = np.False_
    """Whether the last step accepted a point."""
    is_stuck: Any = np.False_
    """Whether it can get no further."""


class Stepper(Protocol):
    def init(self, point: Point, metric: Metric) -> Stride: ...

    def step(self, stride: Stride, trial: Point) -> Stride:
        """Take in the evaluation that was asked for, and ask for the next."""


class Descending:
    """A stepper on the host."""

    def __init__(self, stepper: Stepper, metric: Metric) -> None:
        self._stepper, self._metric = stepper, metric
        self._stride: Stride | None = None

    def step(self, point: Point) -> Asking[Point | None]:
        """The next point, or None if the stepper can get no further."""
        stepper, stride = self._stepper, self._stride
        stride = stride or stepper.step(stepper.init(point, self._metric), point)
        while not stride.is_stuck:
            self._stride = stride = stepper.step(stride, (yield stride.trial))
            if stride.has_moved:
                return stride.point
        self._stride = None
        return None


def longest_step(direction: AnyArray, bounded: np.ndarray) -> Any:
    """The multiple of a direction that reaches `LONGEST_MOVE`."""
    xp = numpy_for(direction)
    move = xp.max(xp.where(bounded, abs(direction), 0))
    return LONGEST_MOVE / xp.maximum(move, np.finfo(move.dtype).tiny)


def resolution(point: Point) -> Any:
    """A fall in the loss that rounding would hide."""
    return np.finfo(point.z.dtype).eps / 2 * abs(point.value)


def lowest(first: Point, *others: Point) -> Point:
    for other in others:
        first = choose(other.value < first.value, other, first)
    return first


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
