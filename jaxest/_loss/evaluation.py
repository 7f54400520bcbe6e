"""What an optimiser learns at a point, and the compiled functions that tell it."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxest._compile.chunk import Chunk
from jaxest._linalg.dense import dot
from jaxest._loss.gradients import ForwardMode, GradientMode
from jaxest._loss.loss import Loss

_FEW = 16


class Query(NamedTuple):
    """A point to be evaluated."""

    z: np.ndarray
    units: np.ndarray | None = None
    """What the steps of finite differences are multiplied by."""
    anchor: np.ndarray | None = None
    """The point whose weights the loss uses."""

    def packed(self) -> np.ndarray:
        vector = np.empty((3, len(self.z)))
        vector[0], vector[1] = self.z, 1 if self.units is None else self.units
        vector[2] = np.nan if self.anchor is None else self.anchor
        return vector.ravel()


class Point(NamedTuple):
    z: np.ndarray
    value: float
    """Infinite where the model failed, or its gradient did."""
    gradient: np.ndarray
    curvature: np.ndarray | None = None
    """That of Gauss and Newton."""
    compared: tuple[np.ndarray, ...] = ()
    """For each group of runs, their stacked `Comparison`s, of shape (4, runs, time, columns)."""

    @classmethod
    def of(cls, z: np.ndarray, value: Any, gradient: Any, curvature: Any = None) -> "Point":
        value, gradient = float(value), np.array(gradient, float)
        fine = np.isfinite(value) and np.isfinite(gradient).all()
        if curvature is not None:
            curvature = np.array(curvature, float)
            fine = fine and np.isfinite(curvature).all()
        return cls(z, value if fine else np.inf, gradient, curvature)


class Evaluation(NamedTuple):
    """`point(query.z, function(fixed, query.packed()))`, of which the inner call is compiled."""

    function: Callable[[Any, Any], Any]
    fixed: Any
    point: Callable[[np.ndarray, Any], Point]
    hasty: Any = None
    """To try in the place of `fixed`; see `Objective._hasty`."""


class Evaluator:
    """The evaluations of a few members by one chunk. One that has been in doubt stays careful."""

    def __init__(
        self, evaluations: Sequence[Evaluation], starts: Sequence[np.ndarray], **options: Any
    ) -> None:
        queries = [Query(start).packed() for start in starts]
        self._chunk = lambda trees: Chunk(evaluations[0].function, trees, queries, **options)
        self._fixed = [evaluation.fixed for evaluation in evaluations]
        hasty = [evaluation.hasty for evaluation in evaluations]
        self._first = self._careful if hasty[0] is None else self._chunk(hasty)
        self._doubted = set(range(len(hasty)) if hasty[0] is None else ())

    @functools.cached_property
    def _careful(self) -> Chunk:
        return self._chunk(self._fixed)

    def is_single_threaded(self) -> bool:
        return self._first.is_single_threaded()

    def __call__(self, queries: Mapping[int, Query]) -> dict[int, Any]:
        points = {index: query.packed() for index, query in queries.items()}
        hopeful = {index: z for index, z in points.items() if index not in self._doubted}
        results = self._first(hopeful) if hopeful else {}
        for index, (value, gradient, *_) in results.items():
            # A finite difference may have met the doubt at one of its steps.
            if value == -np.inf or (np.isfinite(value) and not np.isfinite(gradient).all()):
                self._doubted.add(index)
        if rest := {index: z for index, z in points.items() if index in self._doubted}:
            with jax.enable_x64(True) if results else contextlib.nullcontext():  # In any thread.
                results |= self._careful(rest)
        return results


@dataclasses.dataclass(frozen=True)
class Single:
    """The evaluations of one problem."""

    evaluation: Evaluation
    evaluator: Evaluator

    def __call__(self, query: Query) -> Point:
        return self.evaluation.point(query.z, self.evaluator({0: query})[0])


def gradient_evaluation(loss: Loss, mode: GradientMode, curvature: bool = False) -> Evaluation:
    """Where the curvature of a sum of squares costs little, it is always included."""
    cheap = isinstance(mode, ForwardMode) and loss.coordinates.unknowns.size <= _FEW
    curvature = curvature or (cheap and loss.objective._is_squares)

    def point(z: np.ndarray, results: Any) -> Point:
        count = 3 if curvature else 2
        compared = tuple(np.array(part, float) for part in results[count:])
        return Point.of(z, *results[:count])._replace(compared=compared)

    function, hasty = _with_curvature if curvature else value_and_gradient, loss.hasty()
    return Evaluation(function, (loss, mode), point, None if hasty is None else (hasty, mode))


def value_and_gradient(fixed: tuple[Loss, GradientMode], packed: Any) -> Any:
    (loss, mode), (z, units, anchor) = fixed, jnp.split(packed, 3)
    value, gradient, compared = mode._differentiate(lambda z: loss(z, anchor), z, units)
    return value, gradient, *compared


def _with_curvature(fixed: tuple[Loss, GradientMode], packed: Any) -> Any:
    """A sum of squares and its priors, with the Hessian of Gauss and Newton."""
    (loss, mode), (z, units, anchor) = fixed, jnp.split(packed, 3)
    residuals, jacobian, compared = mode._differentiate(lambda z: loss.terms(z, anchor), z, units)
    value, gradient = dot(residuals, residuals), 2 * dot(residuals, jacobian)
    curvature = 2 * dot(jacobian.T, jacobian)
    if loss.coordinates.unknowns.has_prior:
        prior, slope = jax.value_and_grad(loss.prior)(z)
        value, gradient = value + prior, gradient + slope
        curvature += jax.hessian(loss.prior)(z)
    return value, gradient, curvature, *compared
