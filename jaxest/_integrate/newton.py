"""Solving `y = start + f(y)`, the equation of an implicit Euler step."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxest._jax import select
from jaxest._linalg.dense import divide, epsilon
from jaxest._linalg.jacobians import Function, JacobianStorage, Vector, finite

_SLOW = 0.1
"""The contraction per iteration above which the Jacobian is renewed."""
_LEAST_DAMPING = 1 / 1024


class _Iterate(NamedTuple):
    y: Vector
    step: Vector
    damping: Float[Array, ""]
    fresh: Bool[Array, ""]
    """Whether the Jacobian was taken at `y`."""
    renew: Bool[Array, ""]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]


class Slope(NamedTuple):
    """A Jacobian, and the factors of `I - J`."""

    jacobian: Array
    factors: Any

    @classmethod
    def at(cls, storage: JacobianStorage, function: Function, y: Vector) -> "Slope":
        jacobian = finite(lax.stop_gradient(storage.jacobian(function, y)))
        return cls(jacobian, storage.factorise(jacobian, 1.0))


def newton(
    storage: JacobianStorage,
    function: Function,
    start: Vector,
    tol: float,
    most: int,
    known: Slope | None = None,
) -> tuple[Vector, Bool[Array, ""]]:
    """The root and whether it was found. Its first and second derivatives are exact.

    A Jacobian is kept for as long as it contracts well. Every test compares a state with its
    own size, so units do not matter. `known` is one from nearby to begin with, or is NaN.
    """
    frozen = lax.stop_gradient
    origin, tol = frozen(start), max(tol, 10 * epsilon())

    def going(now: _Iterate) -> Array:
        return ~now.converged & (now.iterations < most)

    def with_one_jacobian(now: _Iterate) -> _Iterate:
        renewed = functools.partial(Slope.at, storage, function, now.y)
        jacobian, factors = (
            renewed() if known is None else lax.cond(now.renew, renewed, lambda: frozen(known))
        )
        terms = storage.times(jnp.abs(jacobian), jnp.abs(now.y))
        rounding = 4 * epsilon() * jnp.abs(storage.solve(factors, terms))

        def correction(y: Vector) -> Vector:
            return storage.solve(factors, origin + frozen(function(y)) - y)

        def iterate(now: _Iterate) -> _Iterate:
            trial = now.y + now.damping * now.step
            step = correction(trial)
            size = jnp.abs(origin) + jnp.abs(now.y) + jnp.abs(trial)
            converged = jnp.all(jnp.abs(step) <= tol * size + rounding)
            weights = size + jnp.abs(step) + rounding / tol
            old, new = (jnp.sum(divide(x, weights, weights > 0) ** 2) for x in (now.step, step))
            usable = jnp.all(jnp.isfinite(step))
            better = converged | (usable & ((new < old) | (now.damping <= _LEAST_DAMPING)))
            one, no = jnp.ones_like(now.damping), jnp.array(False)
            count, is_slow = now.iterations + 1, ~(new < _SLOW**2 * old)
            moved = _Iterate(trial, step, one, no, is_slow, converged, count)
            stayed = now._replace(damping=now.damping / 2, renew=~now.fresh, iterations=count)
            return select(better, moved, stayed)

        now = _begin(now.y, correction(now.y), now.iterations)._replace(fresh=now.renew)
        return lax.while_loop(lambda now: going(now) & ~now.renew, iterate, now)

    first = _begin(origin, jnp.zeros_like(origin), jnp.zeros((), jnp.int32))
    first = first._replace(renew=~first.renew if known is None else jnp.isnan(known.jacobian[0, 0]))
    last = frozen(lax.while_loop(going, with_one_jacobian, first))
    root = last.y + jnp.where(last.converged, last.step, 0)
    factors = Slope.at(storage, function, root).factors

    # With the Jacobian at the root, each further iteration gets one more derivative right.
    shadow = root
    for _ in range(2):
        shadow = shadow + storage.solve(factors, start + function(shadow) - shadow)
    return _with_derivatives_of(root, shadow), last.converged


@jax.custom_jvp
def _with_derivatives_of(value: Vector, shadow: Vector) -> Vector:
    return value


_with_derivatives_of.defjvp(lambda primals, tangents: (_with_derivatives_of(*primals), tangents[1]))


def _begin(y: Vector, step: Vector, iterations: Array) -> _Iterate:
    no = jnp.array(False)
    return _Iterate(y, step, jnp.ones((), y.dtype), ~no, no, no, iterations)
