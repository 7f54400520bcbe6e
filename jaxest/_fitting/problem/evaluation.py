"""What an optimiser learns at a point, and the compiled functions that tell it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxest._fitting.problem.gradients import GradientMode
from jaxest._fitting.problem.loss import Loss
from jaxest._numerics.linalg.dense import dot


class Point(NamedTuple):
    z: np.ndarray
    value: float
    """Infinite where the model failed, or its gradient did."""
    gradient: np.ndarray
    curvature: np.ndarray | None = None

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


def gradient_evaluation(loss: Loss, mode: GradientMode, curvature: bool = False) -> Evaluation:
    function = _with_curvature if curvature else _value_and_gradient
    return Evaluation(function, (loss, mode), lambda z, result: Point.of(z, *result))


def _value_and_gradient(fixed: tuple[Loss, GradientMode], z: Any) -> Any:
    loss, mode = fixed
    return mode._differentiate(loss, z)


def _with_curvature(fixed: tuple[Loss, GradientMode], z: Any) -> Any:
    """A sum of squares and its priors, with the Hessian of Gauss and Newton."""
    loss, mode = fixed
    residuals, jacobian = mode._differentiate(lambda z: loss.weighted(z)[0], z)
    prior, slope = jax.value_and_grad(loss.prior)(z)
    return (
        dot(residuals, residuals) + prior,
        2 * dot(residuals, jacobian) + slope,
        2 * dot(jacobian.T, jacobian) + jax.hessian(loss.prior)(z),
    )
