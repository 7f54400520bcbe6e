"""Ways to differentiate a loss."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxest._errors import check_type, positive_number
from jaxest._numerics.linalg.dense import epsilon
from jaxest._numerics.linalg.jacobians import linearise

Function = Callable[[Float[Array, " p"]], Array]


class GradientMode(eqx.Module):
    @abc.abstractmethod
    def _differentiate(self, function: Function, z: Array) -> tuple[Array, Array]:
        """The value, and the derivative with the unknowns along its last axis."""

    def _probe(self) -> float:
        """How far apart two gradients must be for their difference to be above their noise."""
        return float(epsilon() ** (1 / 3))


class ReverseMode(GradientMode):
    """Reverse-mode autodiff, or costates: the cost does not grow with the number of parameters."""

    def _differentiate(self, function: Function, z: Array) -> tuple[Array, Array]:
        derivative, value = jax.jacrev(lambda z: (function(z),) * 2, has_aux=True)(z)
        return value, derivative


class ForwardMode(GradientMode):
    """Forward-mode autodiff, or sensitivities: one tangent per parameter, and little memory."""

    def _differentiate(self, function: Function, z: Array) -> tuple[Array, Array]:
        return linearise(function, z)


class FiniteDifference(GradientMode):
    """Finite differences of the compiled loss.

    Args:
        step: The step, in the coordinates that the optimiser sees. By default the square root of
            the rounding unit for forward differences, and its cube root for central ones.
        central: Whether to step both ways, which takes twice as long.
    """

    step: float
    central: bool = eqx.field(static=True)

    def __init__(self, *, step: float | None = None, central: bool = False) -> None:
        default = epsilon() ** (1 / 3 if central else 1 / 2)
        self.step = default if step is None else positive_number("step", step)
        self.central = bool(central)

    def _differentiate(self, function: Function, z: Array) -> tuple[Array, Array]:
        p, order = len(z), jnp.arange(len(z))

        def shifted(index: Array) -> Array:
            # Index 0 is the point itself; then come the steps up, and the steps down.
            return function(
                z
                + jnp.where(
                    order == index - 1, self.step, jnp.where(order == index - 1 - p, -self.step, 0)
                )
            )

        values = jnp.moveaxis(lax.map(shifted, jnp.arange(1 + p * (1 + self.central))), 0, -1)
        behind = values[..., p + 1 :] if self.central else values[..., :1]
        return values[..., 0], (values[..., 1 : p + 1] - behind) / (self.step * (1 + self.central))

    def _probe(self) -> float:
        return float(epsilon() ** (1 / 5))


def check_gradient(gradient: Any, default: GradientMode) -> GradientMode:
    gradient = default if gradient is None else gradient
    example = "ReverseMode(), ForwardMode() or FiniteDifference()"
    check_type("gradient", gradient, GradientMode, example)
    return gradient
