"""What an optimiser learns at a point, and the compiled functions that tell it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxest._fitting.objectives.least_squares import SumOfSquares, Totals
from jaxest._fitting.problem.gradients import ForwardMode, GradientMode
from jaxest._fitting.problem.loss import Loss
from jaxest._numerics.linalg.dense import dot

_FEW = 16


class Point(NamedTuple):
    z: np.ndarray
    value: float
    """Infinite where the model failed, or its gradient did."""
    gradient: np.ndarray
    curvature: np.ndarray | None = None
    totals: Totals | None = None
    """Of a sum of squares."""

    @classmethod
    def of(cls, z: np.ndarray, value: Any, gradient: Any, curvature: Any = None) -> "Point":
        value, gradient = float(value), np.asarray(gradient, float)
        fine = np.isfinite(value) and np.isfinite(gradient).all()
        if curvature is not None:
            curvature = np.asarray(curvature, float)
            fine = fine and np.isfinite(curvature).all()
        return cls(z, value if fine else np.inf, gradient, curvature)


class Evaluation(NamedTuple):
    """`point(z, function(fixed, z))`, of which the inner call is compiled."""

    function: Callable[[Any, Any], Any]
    fixed: Any
    point: Callable[[np.ndarray, Any], Point]


def _function_for(loss: Loss, mode: GradientMode, curvature: bool) -> Callable[..., Any]:
    """It returns the value and the gradient, and for a sum of squares the totals.

    Where the curvature costs little it is always included, so that the summary compiles nothing.
    """
    if not isinstance(loss.objective, SumOfSquares):
        return _value_and_gradient
    free = isinstance(mode, ForwardMode) and loss.coordinates.unknowns.size <= _FEW
    return _with_curvature if curvature or free else _with_totals


def gradient_evaluation(loss: Loss, mode: GradientMode, curvature: bool = False) -> Evaluation:
    def point(z: np.ndarray, results: Any) -> Point:
        value, gradient, *more = results
        found = Point.of(z, value, gradient, more[1] if curvature else None)
        return found._replace(totals=Totals(*more[0])) if more else found

    return Evaluation(_function_for(loss, mode, curvature), (loss, mode), point)


def _value_and_gradient(fixed: tuple[Loss, GradientMode], z: Any) -> Any:
    loss, mode = fixed
    return mode._differentiate(lambda z: (loss(z), ()), z)[:2]


def _with_totals(fixed: tuple[Loss, GradientMode], z: Any) -> Any:
    loss, mode = fixed

    def squares(z: Any) -> Any:
        residuals, totals = loss.weighted(z)
        return jnp.sum(residuals**2) + loss.prior(z), jnp.stack(totals)

    return mode._differentiate(squares, z)


def _with_curvature(fixed: tuple[Loss, GradientMode], z: Any) -> Any:
    """A sum of squares and its priors, with the Hessian of Gauss and Newton."""
    loss, mode = fixed
    residuals, jacobian, totals = mode._differentiate(loss.weighted, z)
    value, gradient = dot(residuals, residuals), 2 * dot(residuals, jacobian)
    curvature = 2 * dot(jacobian.T, jacobian)
    if loss.coordinates.unknowns.has_prior:
        prior, slope = jax.value_and_grad(loss.prior)(z)
        value, gradient = value + prior, gradient + slope
        curvature += jax.hessian(loss.prior)(z)
    return value, gradient, jnp.stack(totals), curvature
