"""Following a root of equations as they change, without jumping to another."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxest._jax import select
from jaxest._linalg.dense import epsilon, matmul, matvec, pick
from jaxest._linalg.jacobians import Vector, finite, linearise

_CONTRACTION, _MOST_ITERATIONS = 0.5, 3000


def _inverse_and_sign(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    """The inverse and the determinant's sign; NaN if a pivot is lost in its own rounding."""
    n = len(matrix)
    if n == 1:
        return 1 / jnp.where(matrix == 0, jnp.nan, matrix), jnp.sign(matrix[0, 0])
    order, rows = np.arange(n, dtype=np.int32), 1 / jnp.max(jnp.abs(matrix), axis=1, keepdims=True)

    def step(carry: Any, index: Any) -> Any:
        work, sizes, free, sign = carry
        column = pick(work.T, index)
        usable = free & (jnp.abs(column) > 4 * n * epsilon() * pick(sizes.T, index))
        scores = jnp.where(usable, jnp.abs(column), 0)
        at = jnp.min(jnp.where(scores == jnp.max(scores), order, n - 1))
        here, pivot = order == at, jnp.where(jnp.any(usable), pick(column, at), jnp.nan)
        row, multiples = pick(work, at) / pivot, jnp.where(here, 0, column)[:, None]
        work = jnp.where(here[:, None], row[None], work - multiples * row[None])
        sizes = sizes + jnp.abs(multiples / pivot) * pick(sizes, at)[None]
        flips = jnp.sum((free & (order < at)).astype(np.int32), dtype=np.int32) % 2
        sign = jnp.where(flips == 1, -sign, sign) * jnp.sign(pivot)
        return (work, sizes, free & ~here, sign), here.astype(work.dtype)

    work = jnp.concatenate([matrix, jnp.eye(n)], axis=1) * rows
    start = work, jnp.abs(work[:, :n]), jnp.ones(n, bool), jnp.ones(())
    (work, _, _, sign), chosen = lax.scan(step, start, order)
    return matmul(chosen, work[:, n:]), sign


@jax.custom_jvp
def pivoted_inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of any matrix, within a kernel; NaN if it is singular."""
    return _inverse_and_sign(matrix)[0]


@pivoted_inverse.defjvp
def _pivoted_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = pivoted_inverse(*primals)
    return result, -matmul(result, matmul(tangents[0], result))


class _Place(NamedTuple):
    """A point of the path, with its tangent."""

    z: Vector
    left: Float[Array, ""]
    """The share of the way that is still to go."""
    slope: Vector
    sign: Float[Array, ""]
    """Of the Jacobian's determinant, which changes only from one branch to another."""


class _Search(NamedTuple):
    last: _Place
    z: Vector
    left: Float[Array, ""]
    previous: Vector
    """The last correction at this `left`; infinite before the first."""
    rounds: Int[Array, ""]
    attempt: Int[Array, ""]
    """Odd ones go straight to the point. From the third on, divisors may change their signs."""
    is_over: Bool[Array, ""]


def follow_root(
    residuals: Callable[[Vector, Vector], Vector],
    divisors: Callable[[Vector, Vector], Vector],
    point: Vector,
    known: tuple[Vector, Vector],
    scale: Vector,
    limits: tuple[np.ndarray, np.ndarray],
) -> Vector:
    """The root `z` of `residuals(z, point)` that is joined to a known one; NaN if there is none.

    The point moves in a straight line from where it was, in strides short enough for Newton's
    iteration to contract at once. The known root may be a mere guess, whose residuals then shrink
    along the way. A stride may not leave the limits, or cross a zero at which the equations have
    a pole. It crosses a zero of a divisor only if no root can be reached otherwise, as at the
    harmless one of `z / expm1(z)`. Derivatives, of any order, are those of the implicit function
    theorem.

    Args:
        residuals: One for each entry of `z`.
        divisors: What they divide by.
        point: Where the root is wanted.
        known: An earlier root, and its point.
        scale: A size for each entry, far below which corrections may be mere rounding.
        limits: The lower and upper bounds of `z`.
    """

    def solve(_: object, start: Vector) -> Vector:
        return _follow(residuals, divisors, point, (start, known[1]), scale, limits)

    def solve_linear(function: Callable[[Vector], Vector], b: Vector) -> Vector:
        return matvec(pivoted_inverse(jax.jacfwd(function)(jnp.zeros(b.shape))), b)

    return lax.custom_root(lambda z: residuals(z, point), known[0], solve, solve_linear)  # type: ignore[no-any-return]


def _follow(
    residuals: Any, divisors: Any, point: Vector, known: Any, scale: Vector, limits: Any
) -> Vector:
    start, origin = known
    n, one = len(start), jnp.ones(())
    tolerance, floor = epsilon() ** 0.45, 1e3 * epsilon() * jnp.maximum(scale, jnp.abs(start))
    # The residuals at the start, at the start if the point had moved already, and at each zero.
    trials = jnp.concatenate([jnp.stack([start, start]), start[None] * (1 - jnp.eye(n))])
    points = jnp.concatenate([origin[None], jnp.broadcast_to(point, (n + 1, len(point)))])
    probes = jax.vmap(residuals)(trials, points)
    poles, undefined = (jnp.any(test(probes[2:]), axis=1) for test in (jnp.isinf, jnp.isnan))
    lower, upper = (limit.astype(start.dtype) for limit in limits)

    has_divisors = bool(jax.eval_shape(divisors, start, point).size)

    def iterate(now: _Search) -> _Search:
        is_direct = now.attempt % 2 == 1

        def point_at(both: Vector) -> Vector:
            return point + jnp.where(is_direct, 0, both[n] * (origin - point))

        def homotopy(both: Vector) -> Vector:
            offset = jnp.where(is_direct, probes[1], probes[0])
            return residuals(both[:n], point_at(both)) - both[n] * offset

        def passes_pole(old: Vector, new: Vector) -> Array:
            """The tangent tells of a divisor that only touches zero, or passes it twice."""
            before, change = jax.jvp(lambda b: divisors(b[:n], point_at(b)), (old,), (new - old,))
            ends = jnp.stack([divisors(new[:n], point_at(new)), before + change])
            return jnp.any((ends * jnp.sign(before)[None] <= 0) & (before != 0)[None])

        value, jacobian = linearise(homotopy, jnp.append(now.z, now.left))
        inverse, sign = _inverse_and_sign(jacobian[:, :n])
        step, last = -matvec(inverse, value), now.last
        z, weights = now.z + step, jnp.abs(now.z) + jnp.abs(last.z) + floor
        sizes = (jnp.max(jnp.abs(own) / weights) for own in (step / _CONTRACTION, now.previous))
        contracts = next(sizes) < next(sizes)
        small = jnp.abs(step) <= jnp.where(now.left > 0, 1e-3, tolerance) * jnp.abs(z)
        found = jnp.all(small | (~contracts & (jnp.abs(step) <= floor)))
        barred = (poles | (undefined & (now.attempt < 2))) & ~(z * start > 0)
        inside = (z >= lower - floor) & (z <= upper + floor) & ~barred
        # The first place is a start, which has no stride to shorten and no sign to keep.
        is_first = now.left == 1
        sound = jnp.all(inside & jnp.isfinite(z)) & (is_first | (sign == last.sign))
        if has_divisors:
            passed = passes_pole(jnp.append(last.z, last.left), jnp.append(z, now.left))
            sound &= ~passed | (now.attempt > 1)
        arrived, failed = sound & (found | is_first), ~sound | ~(found | contracts | is_first)

        here = _Place(z, now.left, finite(-matvec(inverse, jacobian[:, n])), sign)
        stride = jnp.where(is_first, 1, last.left - now.left) * jnp.where(arrived, 2, 0.25)
        last = select(arrived, here, last)
        left = jnp.where(stride >= last.left, 0, last.left - stride)
        fresh = last.z + last.slope * (left - last.left), left, jnp.full(n, jnp.inf)
        z, left, step = select(arrived | failed, fresh, (z, now.left, step))
        new = _Search(last, z, left, step, now.rounds + 1, now.attempt, arrived & (now.left == 0))
        # Equations that jump on the way may still have a root nearby at its end.
        is_tiny = (stride < 4 * epsilon() * last.left) | (stride < epsilon() ** 2)
        stuck = failed & (is_first | is_tiny)
        is_last = now.attempt == (3 if has_divisors else 1)
        again = begun._replace(rounds=new.rounds, attempt=now.attempt + 1, is_over=is_last)
        return select(stuck, again, new)

    no = jnp.array(False)
    place, count = _Place(start, one, 0 * start, one), jnp.int32(0)
    begun = _Search(place, start, one, start + jnp.inf, count, count, no)
    end = lax.while_loop(lambda now: ~now.is_over & (now.rounds < _MOST_ITERATIONS), iterate, begun)
    return jnp.where(end.last.left == 0, jnp.clip(end.last.z, lower, upper), jnp.nan)
