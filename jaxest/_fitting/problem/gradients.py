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
from jaxest._numerics.xla.captured import with_fields
from jaxest._numerics.xla.tracing import forwards_only

Function = Callable[[Float[Array, " p"]], tuple[Array, Any]]
"""It returns what is differentiated, and anything else that goes with its value."""


class GradientMode(eqx.Module):
    @abc.abstractmethod
    def _differentiate(self, function: Function, z: Array) -> tuple[Array, Array, Any]:
        """The value, the derivative with the unknowns along its last axis, and the rest."""

    def _probe(self) -> float:
        """How far apart two gradients must be for their difference to be above their noise."""
        return float(epsilon() ** (1 / 3))


def _with_derivative(derive: Any, function: Function, z: Array) -> tuple[Array, Array, Any]:
    def twice(z: Array) -> Any:
        results = function(z)
        return results[0], results

    derivative, (value, rest) = derive(twice, has_aux=True)(z)
    return value, derivative, rest


class ReverseMode(GradientMode):
    """Reverse-mode autodiff, or costates: the cost does not grow with the number of parameters."""

    def _differentiate(self, function: Function, z: Array) -> tuple[Array, Array, Any]:
        with forwards_only(False):
            return _with_derivative(jax.jacrev, function, z)


class ForwardMode(GradientMode):
    """Forward-mode autodiff, or sensitivities: one tangent per parameter, and little memory."""

    def _differentiate(self, function: Function, z: Array) -> tuple[Array, Array, Any]:
        return _with_derivative(jax.jacfwd, function, z)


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

    def _differentiate(self, function: Function, z: Array) -> tuple[Array, Array, Any]:
        p, order = len(z), jnp.arange(len(z))

        def shifted(index: Array) -> Any:
            # Index 0 is the point itself; then come the steps up, and the steps down.
            return function(
                z
                + jnp.where(
                    order == index - 1, self.step, jnp.where(order == index - 1 - p, -self.step, 0)
                )
            )

        values, rest = lax.map(shifted, jnp.arange(1 + p * (1 + self.central)))
        values = jnp.moveaxis(values, 0, -1)
        behind = values[..., p + 1 :] if self.central else values[..., :1]
        slopes = (values[..., 1 : p + 1] - behind) / (self.step * (1 + self.central))
        return values[..., 0], slopes, jax.tree.map(lambda x: x[0], rest)

    def _both_ways(self, step: float) -> list[GradientMode]:
        """Modes with the same compiled code, whose mean result is that of central differences."""
        return [with_fields(self, step=h) for h in ([step] if self.central else [step, -step])]

    def _probe(self) -> float:
        return float(epsilon() ** (1 / 5))


def check_gradient(gradient: Any) -> GradientMode | None:
    if gradient is not None:
        example = "ReverseMode(), ForwardMode() or FiniteDifference()"
        check_type("gradient", gradient, GradientMode, example)
    return gradient
