"""LU factorisation for a fixed sparsity pattern, planned in NumPy and run as tables in a loop.

Pivots stay on the diagonal, as for small matrices; see `linalg.inverse`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxest._compile import fused
from jaxest._linalg.dense import pick

_WIDTH = 4
"""How many products one line of a table subtracts."""


class _Line(NamedTuple):
    """`target = (target - sum of products) * scale`, all by index."""

    target: int
    products: list[tuple[int, int]]
    scale: int
    invert: bool = False


class LUPlan:
    """A planned LU. Its factors are one vector: L and U with inverted pivots, then 0 and 1."""

    def __init__(self, pattern: Bool[np.ndarray, "n n"]) -> None:
        self._order, self._filled = _eliminate(pattern | np.eye(len(pattern), dtype=bool))
        self.rows, self.columns = np.nonzero(self._filled)
        self._zero, self._one = len(self.rows), len(self.rows) + 1
        self._slot = np.full(pattern.shape, self._zero)
        self._slot[self.rows, self.columns] = np.arange(len(self.rows))
        self._rank = np.argsort(self._order)

    def _table(self, lines: Sequence[_Line], idle: Any) -> np.ndarray:
        """One row per `_WIDTH` products. `idle` gives a harmless second factor for the rest."""
        rows = []
        for line in lines:
            for start in range(0, max(len(line.products), 1), _WIDTH):
                chunk = line.products[start : start + _WIDTH]
                last = start + _WIDTH >= len(line.products)
                chunk += [(self._zero, idle(line))] * (_WIDTH - len(chunk))
                ending = (line.scale, line.invert) if last else (self._one, False)
                rows.append([line.target, *ending, *np.transpose(chunk).ravel()])
        return np.array(rows, np.uint32)

    def factorise(self, entries: Float[Array, " entries"]) -> Float[Array, " entries+2"]:
        """Factor the matrix that has these values at `rows` and `columns`."""
        filled, slot, rank, lines = self._filled, self._slot, self._rank, []
        for i in self._order:
            for j in sorted(np.flatnonzero(filled[i]), key=lambda j: rank[j]):
                through = np.flatnonzero(filled[i] & filled[:, j] & (rank < min(rank[i], rank[j])))
                products = list(zip(slot[i, through], slot[through, j], strict=True))
                if products or rank[j] <= rank[i]:
                    scale = slot[j, j] if rank[j] < rank[i] else self._one
                    lines.append(_Line(slot[i, j], products, scale, i == j))
        table = self._table(lines, lambda _: self._zero)

        def step(values: Array, line: Any) -> Any:
            def at(column: int) -> Array:
                return pick(values, line[column])

            value = (at(0) - sum(at(3 + k) * at(3 + _WIDTH + k) for k in range(_WIDTH))) * at(1)
            return _put(values, jnp.where(line[2] == 1, 1 / value, value), line[0]), None

        start = jnp.append(lax.optimization_barrier(entries), jnp.arange(2, dtype=entries.dtype))
        return fused(lambda start: lax.scan(step, start, table)[0], start)

    def solve(self, factors: Array, b: Float[Array, "n ..."], transposed: bool) -> Array:
        filled, slot = (self._filled.T, self._slot.T) if transposed else (self._filled, self._slot)
        lines = []
        for forwards in (True, False):
            for i in self._order if forwards else self._order[::-1]:
                solved = self._rank < self._rank[i] if forwards else self._rank > self._rank[i]
                products = [(int(slot[i, j]), int(j)) for j in np.flatnonzero(filled[i] & solved)]
                if products or forwards == transposed:
                    scale = int(slot[i, i]) if forwards == transposed else self._one
                    lines.append(_Line(i, products, scale))
        table = self._table(lines, lambda line: line.target)
        slots, places = table[:, [1, *range(3, 3 + _WIDTH)]], table[:, [0, *range(-_WIDTH, 0)]]

        # A row is put in its place a round late, or XLA would first copy all that go into it.
        def step(pending: Any, line: Any) -> Any:
            x, (weights, rows) = _put(*pending), line
            terms = (weights[k] * pick(x, rows[k]) for k in range(1, _WIDTH + 1))
            return (x, (pick(x, rows[0]) - sum(terms)) * weights[0], rows[0]), None

        def run(factors: Array, b: Array) -> Array:
            weights = factors.at[slots].get(mode="promise_in_bounds")
            return _put(*lax.scan(step, (b, b[0], np.uint32(0)), (weights, places))[0])

        return fused(run, factors, b)


def _put(array: Array, value: Array, index: Any) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def _eliminate(pattern: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An order of pivots by Markowitz's rule of least fill, and the pattern with its fill."""
    filled, left, order = pattern.copy(), np.ones(len(pattern), bool), []
    in_row, in_column = filled.sum(axis=1) - 1, filled.sum(axis=0) - 1
    while left.any():
        pivot = int(np.argmin(np.where(left, in_row * in_column, np.inf)))
        order.append(pivot)
        left[pivot] = False
        rows, columns = (np.flatnonzero(line & left) for line in (filled[:, pivot], filled[pivot]))
        new = ~filled[np.ix_(rows, columns)]
        filled[np.ix_(rows, columns)] = True
        in_row[rows] += new.sum(axis=1) - 1
        in_column[columns] += new.sum(axis=0) - 1
    return np.array(order), filled
