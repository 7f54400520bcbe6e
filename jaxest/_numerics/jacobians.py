"""Jacobians, and solves with `I - shift J`, the matrix behind every implicit step."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxest._numerics.linalg import inverse, matmul, matvec

Vector = Float[Array, " n"]
Function = Callable[[Vector], Vector]


def finite(x: Array) -> Array:
    """Zero in place of an infinite derivative, which only costs a solver accuracy for a step."""
    return jnp.where(jnp.isfinite(x), x, 0)


def linearise(function: Callable[[Vector], Array], x: Vector) -> tuple[Array, Array]:
    """A function's value and its Jacobian."""
    jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    return value, jacobian


class Structure(Protocol):
    """How the Jacobian of one function is stored. `b` is a vector or a matrix of columns."""

    def jacobian(self, function: Function, x: Vector) -> Array: ...

    def dense(self, jacobian: Array) -> Float[Array, "n n"]: ...

    def times(self, jacobian: Array, b: Array) -> Array: ...

    def factorise(self, jacobian: Array, shift: float) -> Any:
        """Factors of `I - shift J`, differentiable by way of `solve`."""

    def solve(self, factors: Any, b: Array, transposed: bool = False) -> Array: ...


class Dense:
    def jacobian(self, function: Function, x: Vector) -> Array:
        return jax.jacfwd(function)(x)

    def dense(self, jacobian: Array) -> Array:
        return jacobian

    def times(self, jacobian: Array, b: Array) -> Array:
        return matvec(jacobian, b) if b.ndim == 1 else matmul(jacobian, b)

    def factorise(self, jacobian: Array, shift: float) -> Array:
        return inverse(jnp.eye(len(jacobian)) - shift * jacobian)

    def solve(self, factors: Array, b: Array, transposed: bool = False) -> Array:
        return self.times(factors.T if transposed else factors, b)


def structure_of(function: Callable[[Any, Vector], Vector], x: Vector) -> Structure:
    """The best way to store the Jacobian of `function(time, x)` in `x`."""
    return Dense()
