"""What an optimiser learns at a point, and the compiled functions that tell it."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxest._compile import Chunk
from jaxest._linalg.dense import dot
from jaxest._loss.gradients import ForwardMode, GradientMode
from jaxest._loss.loss import Loss

_FEW = 16


class Query(NamedTuple):
    """A point to be evaluated."""

    z: np.ndarray
    units: np.ndarray | None = None
    """What the steps of finite differences are multiplied by."""
    reference: np.ndarray | None = None
    """The point whose weights the loss uses."""

    def packed(self) -> np.ndarray:
        vector = np.empty((3, len(self.z)))
        vector[0], vector[1] = self.z, 1 if self.units is None else self.units
        vector[2] = np.nan if self.reference is None else self.reference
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
    covariance_form: Any = None
    """To try in the place of `fixed`. The results are then an `Evaluated`."""


class Evaluated(NamedTuple):
    """The first results of a compiled loss. Any curvature and the comparisons follow."""

    needs_square_root: Array
    value: Array
    gradient: Array

    @classmethod
    def of(cls, in_doubt: Array, value: Array, gradient: Array) -> "Evaluated":
        """The results, in doubt too if a finite difference has failed at one of its steps."""
        in_doubt |= jnp.isfinite(value) & ~jnp.all(jnp.isfinite(gradient))
        return cls(in_doubt, value, gradient)


class Evaluator:
    """The evaluations of a few members by one chunk. One that needs a square root keeps it."""

    def __init__(
        self, evaluations: Sequence[Evaluation], starts: Sequence[np.ndarray], slots: int
    ) -> None:
        queries = [Query(start).packed() for start in starts]
        self._chunk = lambda trees: Chunk(evaluations[0].function, trees, queries, slots)
        self._fixed = [evaluation.fixed for evaluation in evaluations]
        plain = [evaluation.covariance_form for evaluation in evaluations]
        self._first = self._square_root_form if plain[0] is None else self._chunk(plain)
        self._plain = set(() if plain[0] is None else range(len(plain)))

    @functools.cached_property
    def _square_root_form(self) -> Chunk:
        return self._chunk(self._fixed)

    def is_single_threaded(self) -> bool:
        return self._first.is_single_threaded()

    def __call__(self, queries: Mapping[int, Query]) -> dict[int, Any]:
        points = {index: query.packed() for index, query in queries.items()}
        plain = {index: z for index, z in points.items() if index in self._plain}
        results = self._first(plain) if plain else {}
        doubted = {k for k, own in results.items() if Evaluated(*own[:3]).needs_square_root}
        self._plain -= doubted
        if rest := {
            index: z for index, z in points.items() if index not in plain or index in doubted
        }:
            with jax.enable_x64(True) if results else contextlib.nullcontext():  # In any thread.
                results |= self._square_root_form(rest)
        return results


def gradient_evaluation(loss: Loss, mode: GradientMode, curvature: bool = False) -> Evaluation:
    """Where the curvature of a sum of squares costs little, it is always included."""
    cheap = isinstance(mode, ForwardMode) and loss.coordinates.unknowns.size <= _FEW
    curvature = curvature or (cheap and loss.objective._is_squares)

    def point(z: np.ndarray, results: tuple[ArrayLike, ...]) -> Point:
        count = 4 if curvature else 3
        compared = tuple(np.array(part, float) for part in results[count:])
        return Point.of(z, *results[1:count])._replace(compared=compared)

    function = _with_curvature if curvature else value_and_gradient
    plain = loss.in_covariance_form()
    return Evaluation(function, (loss, mode), point, plain and (plain, mode))


def value_and_gradient(fixed: tuple[Loss, GradientMode], packed: Array) -> tuple[Array, ...]:
    (loss, mode), (z, units, reference) = fixed, jnp.split(packed, 3)
    loss = loss.forward_only(not mode._reverses)
    value, gradient, (doubt, *rest) = mode._differentiate(lambda z: loss(z, reference), z, units)
    return *Evaluated.of(doubt, value, gradient), *rest


def _with_curvature(fixed: tuple[Loss, GradientMode], packed: Array) -> tuple[Array, ...]:
    """A sum of squares and its priors, with the Hessian of Gauss and Newton."""
    (loss, mode), (z, units, reference) = fixed, jnp.split(packed, 3)
    loss = loss.forward_only(not mode._reverses)
    terms = functools.partial(loss.terms, reference=reference)
    residuals, jacobian, (doubt, *compared) = mode._differentiate(terms, z, units)
    value, gradient = dot(residuals, residuals), 2 * dot(residuals, jacobian)
    curvature = 2 * dot(jacobian.T, jacobian)
    if loss.has_prior:
        prior, slope = jax.value_and_grad(loss.prior)(z)
        value, gradient = value + prior, gradient + slope
        curvature += jax.hessian(loss.prior)(z)
    return *Evaluated(doubt, value, gradient), curvature, *compared
