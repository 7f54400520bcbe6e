"""Jacobians, and solves with `I - shift J`, the matrix behind every implicit step."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxest._compile import can_fuse, fused
from jaxest._jax import differentiated_as
from jaxest._linalg.dense import inverse, matmul, matvec, pick
from jaxest._linalg.sparse_lu import LUPlan
from jaxest._linalg.sparsity import colour_columns, pattern_of

_MOST_DENSE, _MOST_FILL = 24, 0.35
_FEW = 8
"""Terms that XLA adds sooner one by one than by a reduction."""

Vector = Float[Array, " n"]
Function = Callable[[Vector], Vector]


def finite(x: Array) -> Array:
    """Zero in place of an infinite derivative, which only costs a solver accuracy for a step."""
    return jnp.where(jnp.isfinite(x), x, 0)


def linearise(function: Callable[[Vector], Array], x: Vector) -> tuple[Array, Array]:
    """A function's value and its Jacobian."""
    jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    return value, jacobian


def mapped(function: Any, mean: Array, spread: Array | None, plain: bool) -> tuple[Array, Any]:
    """The mean and the spread of a function of the state, to first order."""
    if spread is None:
        return function(mean), None
    if spread.shape[1] < len(mean):  # An ensemble's model may be too large for a Jacobian.
        value, slope = jax.linearize(function, mean)
        return value, jax.vmap(slope, in_axes=1, out_axes=1)(spread)
    value, matrix = linearise(function, mean)
    return value, matmul(matmul(matrix, spread), matrix.T) if plain else matmul(matrix, spread)


class JacobianStorage(Protocol):
    """How the Jacobian of one function is stored. `b` is a vector or a matrix of columns."""

    def jacobian(self, function: Function, x: Vector) -> Array: ...

    def dense(self, jacobian: Array) -> Float[Array, "n n"]: ...

    def times(self, jacobian: Array, b: Array) -> Array: ...

    def factorise(self, jacobian: Array, shift: float) -> Any:
        """Factors of `I - shift J`, differentiable by way of `solve`."""

    def solve(self, factors: Any, b: Array) -> Array: ...


class Dense:
    def jacobian(self, function: Function, x: Vector) -> Array:
        return jax.jacfwd(function)(x)

    def dense(self, jacobian: Array) -> Array:
        return jacobian

    def times(self, jacobian: Array, b: Array) -> Array:
        return matvec(jacobian, b) if b.ndim == 1 else matmul(jacobian, b)

    def factorise(self, jacobian: Array, shift: float) -> Any:
        return inverse(jnp.eye(len(jacobian)) - shift * jacobian)

    def solve(self, factors: Any, b: Array) -> Array:
        return self.times(factors, b)


class Sparse:
    """A Jacobian as its products with a few sums of unit vectors: a row for each colour."""

    def __init__(self, pattern: np.ndarray, colours: np.ndarray) -> None:
        self._pattern, self._colours = pattern, colours
        rows, columns = np.nonzero(pattern)
        # For each colour and row, the column that the product holds; the diagonal if none.
        self._columns = np.tile(np.arange(len(pattern), dtype=np.int32), (colours.max() + 1, 1))
        self._columns[colours[columns], rows] = columns
        self._used = np.zeros(self._columns.shape, bool)
        self._used[colours[columns], rows] = True
        # The planned factorisation is a long scalar loop, which only pays as a CPU kernel.
        plan = LUPlan(pattern) if can_fuse() else None
        self._plan = plan if plan and len(plan.rows) <= _MOST_FILL * pattern.size else None

    def jacobian(self, function: Function, x: Vector) -> Array:
        seeds = jnp.asarray(np.equal.outer(np.arange(len(self._used)), self._colours), x.dtype)
        products = jax.vmap(lambda seed: jax.jvp(function, (x,), (seed,))[1])(seeds)
        return jnp.where(self._used, products, 0)

    def dense(self, jacobian: Array) -> Array:
        return jnp.where(self._pattern, jacobian.T[:, self._colours], 0)

    def times(self, jacobian: Array, b: Array) -> Array:
        if b.ndim == 1:
            terms = jacobian * b.at[self._columns].get(mode="promise_in_bounds")
            return functools.reduce(jnp.add, terms) if len(terms) <= _FEW else terms.sum(axis=0)

        def by_matrix(jacobian: Array, b: Array) -> Array:
            return matmul(self.dense(jacobian), b)

        def by_rows(jacobian: Array, b: Array) -> Array:
            def row(inputs: tuple[Array, Array]) -> Array:
                terms = (v * pick(b, i) for v, i in zip(*inputs, strict=True))
                return sum(terms, jnp.zeros_like(b[0]))

            return lax.map(row, (jacobian.T, self._columns.T))

        if self._plan is None:
            return by_matrix(jacobian, b)
        return differentiated_as(by_matrix, lambda *args: fused(by_rows, *args), jacobian, b)

    def factorise(self, jacobian: Array, shift: float) -> tuple[Array, Array]:
        if self._plan is None:
            return Dense().factorise(self.dense(jacobian), shift)
        rows, columns = self._plan.rows, self._plan.columns
        values = lax.optimization_barrier(lax.stop_gradient(jacobian))[self._colours[columns], rows]
        entries = jnp.where(self._pattern[rows, columns], -shift * values, 0)
        matrix = jnp.where(rows == columns, 1 + entries, entries)
        return shift * jacobian, self._plan.factorise(matrix)

    def solve(self, factors: tuple[Array, Array], b: Array) -> Array:
        if (plan := self._plan) is None:
            return Dense().solve(factors, b)

        def implicit(scaled: Array, values: Array, b: Array) -> Array:
            def times(x: Array) -> Array:
                return x - (self.times(scaled, x) if x.ndim == 1 else matmul(self.dense(scaled), x))

            solves = (
                lambda _, b: plan.solve(values, b, False),
                lambda _, b: plan.solve(values, b, True),
            )
            return lax.custom_linear_solve(times, b, *solves)

        # The matrix itself enters only the derivative, so keep it out of the plain program.
        return differentiated_as(implicit, lambda _, lu, b: plan.solve(lu, b, False), *factors, b)


def storage_for(function: Callable[[Any, Vector], Vector], x: Vector) -> JacobianStorage:
    """The best way to store the Jacobian of `function(time, x)` in `x`."""
    if len(x) <= _MOST_DENSE:
        return Dense()
    pattern = pattern_of(function, x)
    colours = colour_columns(pattern)
    return Sparse(pattern, colours) if colours.max() < len(x) / 2 else Dense()
