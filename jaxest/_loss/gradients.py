"""Ways to differentiate a loss."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxest._errors import check_type, positive_number
from jaxest._integrate import Effort
from jaxest._linalg.dense import epsilon

Function = Callable[[Float[Array, " p"]], tuple[Array, Any]]
"""It returns what is differentiated, and anything else that goes with its value."""


class GradientMode(eqx.Module):
    _is_exact: ClassVar[bool] = True
    _reverses: ClassVar[bool] = False

    def _calls(self, unknowns: int) -> int:
        """How often the function is evaluated for one derivative."""
        return 1

    @abc.abstractmethod
    def _differentiate(
        self, function: Function, z: Array, units: Array
    ) -> tuple[Array, Array, Any]:
        """The value, the derivative with the unknowns along its last axis, and the rest."""


def _with_derivative(derive: Any, function: Function, z: Array) -> tuple[Array, Array, Any]:
    def twice(z: Array) -> Any:
        results = function(z)
        return results[0], results

    derivative, (value, rest) = derive(twice, has_aux=True)(z)
    return value, derivative, rest


class ReverseMode(GradientMode):
    """Reverse-mode autodiff, or costates: the cost does not grow with the number of parameters."""

    _reverses: ClassVar[bool] = True

    def _differentiate(
        self, function: Function, z: Array, units: Array
    ) -> tuple[Array, Array, Any]:
        return _with_derivative(jax.jacrev, function, z)


class ForwardMode(GradientMode):
    """Forward-mode autodiff, or sensitivities: one tangent per parameter, and little memory."""

    def _differentiate(
        self, function: Function, z: Array, units: Array
    ) -> tuple[Array, Array, Any]:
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
    _is_exact: ClassVar[bool] = False

    def __init__(self, *, step: float | None = None, central: bool = False) -> None:
        default = epsilon() ** (1 / 3 if central else 1 / 2)
        self.step = default if step is None else positive_number("step", step)
        self.central = bool(central)

    def _calls(self, unknowns: int) -> int:
        return 1 + unknowns * (1 + self.central)

    def _differentiate(
        self, function: Function, z: Array, units: Array
    ) -> tuple[Array, Array, Any]:
        p, order = len(z), jnp.arange(len(z))
        # Dividing by the step as it is represented keeps a large z from spoiling the slope.
        steps = jnp.maximum(self.step * units, 16 * epsilon() * jnp.abs(z))
        steps = lax.optimization_barrier(z + steps) - z

        def shifted(index: Array) -> Any:
            # Index 0 is the point itself; then come the steps up, and the steps down.
            down = jnp.where(order == index - 1 - p, -steps, 0)
            return function(z + jnp.where(order == index - 1, steps, down))

        values, rest = lax.map(shifted, jnp.arange(self._calls(p)))
        values = jnp.moveaxis(values, 0, -1)
        behind = values[..., p + 1 :] if self.central else values[..., :1]
        spans = jnp.broadcast_to(steps * (1 + self.central), (*values.shape[:-1], p))
        slopes = (values[..., 1 : p + 1] - behind) / spans
        return values[..., 0], slopes, jax.tree.map(_of_the_point, rest, is_leaf=_is_effort)


def _is_effort(part: Any) -> bool:
    return isinstance(part, Effort)


def _of_the_point(part: Any) -> Any:
    """What goes with the unshifted value. The work is that of all."""
    return Effort(part.steps.sum(axis=0), part.holder[0]) if _is_effort(part) else part[0]


def check_gradient(gradient: Any) -> GradientMode | None:
    if gradient is not None:
        example = "ReverseMode(), ForwardMode() or FiniteDifference()"
        check_type("gradient", gradient, GradientMode, example)
    return gradient
