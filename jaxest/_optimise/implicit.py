"""The derivatives of an optimum, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxest._compile import Compiled
from jaxest._jax import SymbolicZero, hoist, moving_jvp, nan_unless
from jaxest._linalg.dense import dot, inverse
from jaxest._loss.gradients import ForwardMode, GradientMode
from jaxest._loss.loss import Loss


class Optimum(NamedTuple):
    z: Float[Array, " p"]
    value: Float[Array, ""]
    root: Float[Array, "p p"]
    """Roughly that of the inverse Hessian, with zeros for the coordinates on their bounds."""
    is_isolated: Bool[Array, ""]


@Compiled
def tied_to(
    loss: Loss, mode: GradientMode, optimum: Optimum, values: Array, stderr: Array
) -> tuple[Array, Array, Array]:
    """The estimates, the loss and the standard errors, now as functions of all that the loss holds.

    The gradient vanishes at the optimum whatever those numbers are. Any weights are those of the
    optimum itself, so they move with it, and the gradient's Jacobian need not be symmetric.
    """
    function, traced, _ = hoist(lambda z, reference: loss(z, reference)[0], optimum.z, optimum.z)
    derive: Callable[..., Any] = jax.jacfwd if isinstance(mode, ForwardMode) else jax.grad

    def conditions(z: Array, *numbers: Array) -> Array:
        """The gradient, and last the loss."""

        def twice(own: Array) -> tuple[Array, Array]:
            return (function(numbers, own, z),) * 2

        return jnp.append(*derive(twice, has_aux=True)(z))

    @jax.custom_jvp
    def tie(found: Optimum, *numbers: Array) -> tuple[Array, Array]:
        return found.z, found.value

    def rule(primals: Any, tangents: Any) -> Any:
        found, *numbers = primals
        (z, value), root = tie(*primals), found.root
        if all(isinstance(tangent, SymbolicZero) for tangent in tangents[1:]):
            return (z, value), (jnp.zeros_like(z), jnp.zeros_like(value))
        slopes = jax.jacfwd(conditions)(z, *numbers)
        pushed = moving_jvp(lambda *own: conditions(z, *own), numbers, tangents[1:])[1]
        # Along the root the Hessian is near the identity, and so needs no pivots.
        held = jnp.diag(jnp.where(jnp.any(root != 0, axis=0), 0.0, 1))
        solver = inverse(dot(root.T, dot(slopes[:-1], root)) + held)
        solver = jnp.where(found.is_isolated, solver, 0)
        move = -dot(root, dot(solver, dot(pushed[:-1], root)))
        change = pushed[-1] + dot(slopes[-1], move)
        return (z, value), tuple(nan_unless(found.is_isolated, x) for x in (move, change))

    tie.defjvp(rule, symbolic_zeros=True)
    z, value = tie(optimum, *traced)
    moved = loss.coordinates.natural(z)
    return values + (moved - lax.stop_gradient(moved)), value, _unknown_slopes(stderr, z)


@jax.custom_jvp
def _unknown_slopes(stderr: Array, z: Array) -> Array:
    """They would take third derivatives of the model."""
    return stderr


_unknown_slopes.defjvps(None, lambda move, _, stderr, z: nan_unless(jnp.array(False), move))
