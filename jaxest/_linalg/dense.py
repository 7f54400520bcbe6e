"""Covariances as factors: `P = F F'`, with any number of columns in `F`.

A factor cannot stand for an indefinite matrix, and it spans twice as many decades as the
covariance itself. Small matrices avoid LAPACK, which would not fit in a single kernel.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxest._jax import AnyArray, jax_option, numpy_for

SMALL = 16
"""The largest order at which loops of elementwise operations are used in place of LAPACK."""
_BLOCKED = 3 * SMALL
_FUSED_PRODUCT, _THIN = 256, 4
_OWN_SHARE = 0.01
"""The least share of each variance that the states before it must leave unexplained."""


def epsilon() -> float:
    """The rounding unit of the floating-point type in use."""
    return 2.0 ** (-52 if jax_option("enable_x64") else -23)


def dot(a: Any, b: Any) -> Any:
    """`a @ b`, with a precision that keeps accelerators from rounding float32 to fewer bits."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
    return jnp.matmul(a, b, precision="highest")


def norm(vectors: AnyArray) -> Any:
    """The lengths along the last axis."""
    return numpy_for(vectors).sqrt((vectors * vectors).sum(axis=-1))


def matmul(a: Float[Array, "i k"], b: Float[Array, "k j"]) -> Float[Array, "i j"]:
    if a.size * b.shape[1] <= _FUSED_PRODUCT:
        return jnp.sum(a[:, :, None] * b[None], axis=1)
    # XLA would hand even a thin product to a library, which no kernel can hold.
    if len(a) <= _THIN:
        return jnp.stack([dot(row, b) for row in a])
    if b.shape[1] <= _THIN:
        return jnp.stack([dot(a, column) for column in b.T], axis=1)
    return dot(a, b)


def short_product(a: Float[Array, "i k"], b: Float[Array, "k j"]) -> Float[Array, "i j"]:
    """`a @ b`, for few terms without a library call, which a kernel could not hold."""
    if not 0 < len(b) <= SMALL or b.shape[1] <= SMALL:
        return matmul(a, b)
    return functools.reduce(jnp.add, (a[:, k, None] * b[k][None] for k in range(len(b))))


def matvec(a: Float[Array, "i k"], v: Float[Array, " k"]) -> Float[Array, " i"]:
    return jnp.sum(a * v[None, :], axis=1)


def join(*blocks: Float[Array, "n _"]) -> Float[Array, "n k"]:
    """Blocks side by side. XLA copies large ones many times faster than it fuses them."""
    if len(blocks[0]) <= SMALL:
        return jnp.concatenate(blocks, axis=1)
    return lax.optimization_barrier(jnp.concatenate(lax.optimization_barrier(blocks), axis=1))


def variances(factor: Float[Array, "*batch n k"]) -> Float[Array, "*batch n"]:
    if factor.ndim == 2 and len(factor) > SMALL:
        # XLA sums the rows of a large transposed matrix fifty times more slowly than this.
        return dot(factor * factor, jnp.ones_like(factor[0]))
    return jnp.sum(factor * factor, axis=-1)


def diagonal(matrix: AnyArray) -> Any:
    """The diagonal, by a slice, since the transpose of indexing is a scatter."""
    if isinstance(matrix, np.ndarray):
        return matrix.diagonal()
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def covariance(factor: Float[Array, "n k"]) -> Float[Array, "n n"]:
    product = matmul(factor, factor.T)
    return (product + product.T) / 2


def divide(a: ArrayLike, b: Array, where: Bool[Array, "..."]) -> Array:
    """`a / b` where asked and zero elsewhere, with finite derivatives."""
    return jnp.where(where, a / jnp.where(where, b, 1), 0)


def safe_sqrt(x: Array) -> Array:
    """The square root, with a derivative of zero at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def pick(matrix: Array, index: Array) -> Array:
    """`matrix[index]` as a plain slice, with none of the gather and checks of indexing."""
    return lax.dynamic_index_in_dim(matrix, index, keepdims=False, allow_negative_indices=False)


class Elimination(NamedTuple):
    rows: Float[Array, "rows width"]
    """What is left of each row once the pivot rows before it are projected out."""
    passengers: Any
    """The passengers after the same row operations."""
    pivots: Float[Array, " count"]
    """The squared lengths of the pivot rows; zero for those that were skipped."""
    multipliers: Float[Array, "rows count"]
    """The unit lower-triangular matrix of the multiples that were subtracted."""

    @property
    def factor(self) -> Float[Array, "rows count"]:
        """The rows' coordinates along the normalised pivot rows."""
        return self.multipliers * safe_sqrt(self.pivots)[None, :]


def eliminate(
    rows: Float[Array, "rows width"], floors: Float[Array, " count"], passengers: PyTree = ()
) -> Elimination:
    """Modified Gram-Schmidt on the first `count` rows.

    Read each row as a Gaussian variable, a sum of independent unit noises: this conditions
    the later variables on the first ones, one at a time. A pivot whose squared length is at or
    below its floor says nothing new and is skipped. `passengers` is a pytree of arrays with
    the same first axis as `rows`.
    """
    order, count = jnp.arange(len(rows)), len(floors)
    if len(rows) > max(count, _BLOCKED):
        return _eliminate_in_blocks(rows, floors, passengers)

    def step(work: PyTree[Array], index: Array) -> PyTree[Array]:
        head = jax.tree.map(lambda part: pick(part, index), work)
        pivot = variances(head[0])
        used = ~(pivot <= pick(floors, index))  # so that NaN spreads
        multipliers = jnp.where(order > index, matvec(work[0], head[0]) * divide(1, pivot, used), 0)

        def subtract(part: Array, row: Array) -> Array:
            return part - multipliers.reshape((-1,) + (1,) * row.ndim) * row[None]

        return jax.tree.map(subtract, work, head), (jnp.where(used, pivot, 0), multipliers)

    work, (pivots, multipliers) = lax.scan(step, (rows, passengers), jnp.arange(count))
    return Elimination(work[0], work[1], pivots, multipliers.T + jnp.eye(len(rows), count))


def _eliminate_in_blocks(rows: Array, floors: Array, passengers: Any) -> Elimination:
    """The pivot rows by themselves, then the rest by matrix products.

    The triangular solve allows for the pivots' loss of orthogonality, which keeps this as
    stable as the row-by-row form.
    """
    count = len(floors)
    top = eliminate(rows[:count], floors, jax.tree.map(lambda part: part[:count], passengers))
    scaled = top.rows * divide(1, top.pivots, top.pivots != 0)[:, None]
    overlaps, products = matmul(scaled, top.rows.T), matmul(scaled, rows[count:].T)
    multipliers = solve_triangular(overlaps, products, lower=True, unit_diagonal=True).T

    def update(part: Array, head: Array) -> Array:
        change = matmul(multipliers, head.reshape(count, -1)).reshape(part[count:].shape)
        return jnp.concatenate([head, part[count:] - change])

    rows, passengers = jax.tree.map(update, (rows, passengers), (top.rows, top.passengers))
    multipliers = jnp.concatenate([top.multipliers, multipliers])
    return Elimination(rows, passengers, top.pivots, multipliers)


def pseudo_inverse(matrix: Float[Array, "m k"]) -> tuple[Float[Array, "k m"], Bool[Array, " _"]]:
    """The least-squares inverse, and which rows (or columns, if they are fewer) are independent."""
    m, k = matrix.shape
    if m >= k:
        inverse, independent = right_inverse(matrix.T)
        return inverse.T, independent
    return right_inverse(matrix)


def right_inverse(matrix: Array) -> tuple[Array, Array]:
    """A right inverse of the rows independent of those before them, and which those are."""
    m, k = matrix.shape
    floors = lax.stop_gradient(variances(matrix)) * epsilon() ** 1.5
    done = eliminate(jnp.concatenate([matrix, jnp.eye(k)]), floors, jnp.eye(m + k, m))
    return -done.passengers[m:], done.pivots > 0


def rounding_floor(variance: Array) -> Array:
    """The variance that rounding alone leaves behind when a row of this variance cancels."""
    return lax.stop_gradient(variance) * (16 * epsilon()) ** 2


def _by_cholesky_or(by_qr: Callable[[], Any], factor: Array, finish: Callable[[Array], Any]) -> Any:
    """`finish` of the Cholesky factor of `F F'`, which is several times cheaper than a QR of `F`.

    It is as accurate only while no row nearly depends on those before it. That is rare unless
    noise drives every state, so a narrower factor goes straight to the QR.
    """
    if factor.shape[1] < 2 * len(factor):
        return by_qr()
    square = matmul(factor, factor.T)
    lower = lax.linalg.cholesky(square, symmetrize_input=False)
    independent = jnp.all(jnp.diagonal(lower) ** 2 > _OWN_SHARE * jnp.diagonal(square))
    return lax.cond(independent, lambda: finish(lower), by_qr)


def _triangularise(factor: Float[Array, "n k"]) -> tuple[Float[Array, "n n"], Float[Array, "k n"]]:
    """`factor = L Q'` with orthonormal (or zero) columns in Q."""

    def by_qr() -> tuple[Array, Array]:
        basis, upper = jnp.linalg.qr(factor.T)
        return upper.T, basis

    def with_basis(lower: Array) -> tuple[Array, Array]:
        return lower, solve_triangular(lower, factor, lower=True).T

    if len(factor) > SMALL:
        return _by_cholesky_or(by_qr, factor, with_basis)
    done = eliminate(factor, rounding_floor(variances(factor)))
    lengths = jnp.sqrt(done.pivots)
    return done.factor, done.rows.T * divide(1, lengths, lengths > 0)[None, :]


@jax.custom_jvp
def _compress_with_basis(factor: Array) -> tuple[Array, Array]:
    return _triangularise(factor)


@_compress_with_basis.defjvp
def _compress_with_basis_jvp(primals: tuple[Array], tangents: tuple[Array]) -> PyTree:
    # Only second derivatives get here. The basis turns just enough to follow the row space.
    (factor,), (tangent,) = primals, tangents
    lower, basis = _compress_with_basis(factor)
    along = matmul(tangent, basis)
    inverse = matmul(basis.T, right_inverse(factor)[0])
    return (lower, basis), (along, matmul(inverse, tangent - matmul(along, basis.T)).T)


@jax.custom_jvp
def _compress(factor: Array) -> Array:
    if len(factor) > SMALL:
        return _by_cholesky_or(lambda: jnp.linalg.qr(factor.T, mode="r").T, factor, lambda x: x)
    return _triangularise(factor)[0]


@_compress.defjvp
def _compress_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # This tangent is not triangular, but it gives the exact tangent of L L' without a
    # division, so it holds at zero variance too.
    lower, basis = _compress_with_basis(*primals)
    return lower, matmul(tangents[0], basis)


def compress(*factors: Float[Array, "n _"]) -> Float[Array, "n n"]:
    """A square factor of the sum of the factors' covariances.

    Use the result only as a factor: its derivative does not keep it triangular.
    """
    joined = join(*factors)
    n, width = joined.shape
    return _compress(joined) if width > n else jnp.pad(joined, ((0, 0), (0, n - width)))


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower factor of a covariance that may be singular; NaN if it is indefinite."""
    n = len(matrix)
    order = jnp.arange(n)
    sizes = lax.stop_gradient(jnp.abs(jnp.diagonal(matrix)))

    def step(rest: Array, index: Array) -> Any:
        row = pick(rest, index)
        pivot = pick(row, index)
        used = pivot > 4 * n * epsilon() * pick(sizes, index)
        column = jnp.where(used & (order >= index), row / jnp.sqrt(jnp.where(used, pivot, 1)), 0)
        return rest - column[:, None] * column[None, :], column

    rest, columns = lax.scan(step, (matrix + matrix.T) / 2, order)
    spread = jnp.sqrt(sizes)
    explained = jnp.abs(rest) <= epsilon() ** 0.4 * spread[:, None] * spread[None, :]
    return jnp.where(jnp.all(explained), columns.T, jnp.nan)


def unit_triangular_inverse(matrix: Float[Array, "n n"]) -> tuple[Array, Float[Array, " n"]]:
    """`W` and `d` for which `W matrix W'` is `diag(d)`, with `W` unit lower triangular."""
    order = jnp.arange(len(matrix))

    def step(work: tuple[Array, Array], index: Array) -> Any:
        row, own = (pick(part, index) for part in work)
        pivot = pick(row, index)
        multiples = jnp.where(order > index, row / pivot, 0)[:, None]
        return (work[0] - multiples * row[None], work[1] - multiples * own[None]), pivot

    (_, result), pivots = lax.scan(step, (matrix, jnp.eye(len(matrix))), order)
    return result, pivots


def inverse_root(matrix: AnyArray, damping: ArrayLike) -> Any:
    """`R` for which `R R'` is the inverse of a symmetric matrix plus `damping` times the identity.

    A direction in which the matrix curves down counts as curving up.
    """
    if isinstance(matrix, np.ndarray):
        bends, axes = np.linalg.eigh(matrix)
        return axes / np.sqrt(np.abs(bends) + damping)
    rows, pivots = unit_triangular_inverse(matrix + damping * np.eye(len(matrix)))
    return rows.T / jnp.sqrt(jnp.maximum(jnp.abs(pivots), damping))[None]


@jax.custom_jvp
def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of `I - h J`.

    It is not pivoted. That keeps the result independent of the states' units, and keeps the
    rounding of other states out of one that is exactly zero, where no step could be short enough
    for it. A zero pivot needs a step as long as the time constant of an unstable part of the model.
    """
    if (n := len(matrix)) > _BLOCKED:
        return _inverse_by_blocks(matrix)
    order = jnp.arange(n)

    def step(work: Array, index: Array) -> Any:
        here = order == index
        row, column = pick(work, index), pick(work.T, index)
        row = jnp.where(here, 1, row) / pick(row, index)
        rest = jnp.where(here[None, :], 0, work) - column[:, None] * row[None, :]
        return jnp.where(here[:, None], row[None, :], rest), ()

    return lax.scan(step, matrix, order)[0]


def _inverse_by_blocks(matrix: Array) -> Array:
    """The same elimination with `SMALL` rows at a time, so that it is mostly matrix products."""
    n, size = len(matrix), -(-len(matrix) // SMALL) * SMALL
    order = jnp.arange(size)

    def step(work: Array, first: Array) -> Any:
        rows, columns = (lax.dynamic_slice_in_dim(work, first, SMALL, axis) for axis in (0, 1))
        here, unit = order // SMALL == first // SMALL, order[None] == first + order[:SMALL, None]
        pivot = inverse(lax.dynamic_slice_in_dim(rows, first, SMALL, 1))
        rows = dot(pivot, jnp.where(here[None], unit.astype(work.dtype), rows))
        rest = jnp.where(here[None], 0, work) - dot(columns, rows)
        return lax.dynamic_update_slice_in_dim(rest, rows, first, 0), ()

    padded = jnp.pad(matrix, (0, size - n)) + jnp.diag(jnp.where(order >= n, 1.0, 0))
    return lax.scan(step, padded, order[::SMALL])[0][:n, :n]


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -matmul(result, matmul(tangents[0], result))
