"""Pole placement by Ackermann's formula, extended to several outputs by Luenberger's chains."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxest._linalg.dense import epsilon, matmul, right_inverse, variances


def pair_up(poles: Any) -> tuple[Float[Array, "pairs 2 2"], Float[Array, " odd"]]:
    """Real 2 x 2 matrices whose eigenvalues are the poles, and the real pole left over, if any."""
    blocks = []
    if isinstance(poles, np.ndarray):
        blocks = [[[z.real, z.imag], [-z.imag, z.real]] for z in poles[poles.imag > 0]]
        poles = poles[poles.imag == 0].real
    blocks += [[[a, 0.0], [0.0, b]] for a, b in zip(poles[::2], poles[1::2], strict=False)]
    odd = jnp.asarray(poles[len(poles) // 2 * 2 :], float)
    return jnp.asarray(blocks, float).reshape(-1, 2, 2), odd


def _krylov(f: Array, h: Array) -> tuple[Float[Array, "n*m n"], Array, Array, Array]:
    """The rows `H G^k`, for F shifted and scaled to G; that shift and scale; column sizes."""
    n = len(f)
    shift = lax.stop_gradient(jnp.trace(f) / n)
    centred = f - shift * jnp.eye(n)
    size = lax.stop_gradient(jnp.sqrt(jnp.sum(jnp.abs(centred * centred.T)) / n))
    size = jnp.where(size > 0, size, jnp.where(shift != 0, jnp.abs(shift), 1))
    _, blocks = lax.scan(lambda block, _: (matmul(block, centred / size), block), h, length=n)
    rows = blocks.reshape(-1, n)
    columns = lax.stop_gradient(jnp.sqrt(variances(rows.T)))
    return rows, shift, size, jnp.where(columns > 0, columns, 1)


_krylov_of = jax.jit(_krylov)


def hidden_states(f: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The states that have a part in a direction that the outputs never show."""
    rows, _, _, columns = map(np.asarray, _krylov_of(f, h))
    rows = rows / columns
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    _, values, directions = np.linalg.svd(rows / np.where(lengths > 0, lengths, 1))
    hidden = directions[values <= epsilon() ** 0.7 * values[0]]
    return np.flatnonzero(np.linalg.norm(hidden, axis=0) > 1e-6)


def place(f: Array, h: Array, pairs: Array, odd: Array) -> Float[Array, "n m"]:
    """The gain for these poles; NaN if the pair is not observable.

    Each output accounts for a chain of independent rows `h G^k`. A chain takes whole pairs of
    poles, and chains of odd length share the remaining ones two by two.
    """
    m, n = h.shape
    rows, shift, size, columns = _krylov(f, h)
    g = (f - shift * jnp.eye(n)) / size
    pairs, odd = (pairs - shift * jnp.eye(2)[None]) / size, (odd - shift) / size
    inverse, independent = right_inverse(rows / columns[None])
    lengths = jnp.sum(independent.reshape(n, m), axis=0, dtype=int)
    last = jnp.arange(n)[:, None] == lengths[None] - 1
    inverse = inverse.reshape(n, n, m) / columns[:, None, None]
    starts = jnp.sum(jnp.where(last[None], inverse, 0), axis=1)

    ends = jnp.cumsum(lengths // 2)
    vectors, unpaired = starts, lengths % 2 == 1
    rank = jnp.cumsum(unpaired, dtype=int) - 1
    slot, side = ends[-1] + rank // 2, rank % 2
    coupling = jnp.diag(jnp.where(slot == len(pairs), jnp.sum(odd), 0))
    for index, block in enumerate(pairs):
        once = matmul(g, vectors)
        determinant = block[0, 0] * block[1, 1] - block[0, 1] * block[1, 0]
        twice = matmul(g, once) - jnp.trace(block) * once + determinant * vectors
        vectors = jnp.where(((ends - lengths // 2 <= index) & (index < ends))[None], twice, vectors)
        takes = (unpaired & (slot == index))[:, None] & (side[:, None] == jnp.arange(2)[None])
        shares = jnp.where(takes, 1.0, 0)
        coupling += matmul(shares, matmul(block, shares.T))
    wanted = jnp.where(unpaired[None], matmul(g, vectors) - matmul(vectors, coupling), vectors)

    seen = jnp.sum(jnp.where(last[:, None], matmul(rows, starts).reshape(n, m, m), 0), axis=0)
    used = lengths > 0
    seen = jnp.where(used[:, None] & used[None], seen, jnp.eye(m))
    undo, _ = right_inverse(seen)
    return size * matmul(wanted, undo) * jnp.where(jnp.sum(lengths) == n, 1, jnp.nan)
