"""Whether float32 has been enough for a fit."""

from typing import Any

import numpy as np

from jaxest._jax import numpy_for
from jaxest._linalg.dense import dot, epsilon, norm
from jaxest._loss.loss import Loss

TOO_COARSE = (
    "float32 is too coarse: rounding may have moved the estimates by more than a tenth "
    "of a standard error. Use float64."
)


def is_float32() -> bool:
    return bool(epsilon() > np.finfo(float).eps)


def is_blurred(loss: Loss, gradient: Any, compared: Any, root: Any, per_nats: Any) -> Any:
    """By the step that is left to the minimum, and by the rounding of the predictions.

    `per_nats` is the rise in the loss, by unknown, that is worth a unit of log-likelihood.
    """
    rounding = epsilon() * (20 if loss.integrates else 2)
    squares = loss.objective._per_nat * loss.magnitude(compared)
    shift = norm(dot(gradient, root)) + rounding * squares**0.5
    return numpy_for(shift).any(shift > 0.1 * per_nats**0.5)
