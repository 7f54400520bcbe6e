"""LU factorisation for a fixed sparsity pattern, planned in NumPy and run as tables in a loop.

Pivots stay on the diagonal, as for small matrices; see `linalg.inverse`.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxest._compile import fused
from jaxest._linalg.dense import pick

_WIDEST = 4
"""The most products that one row of a table subtracts."""


class _Line(NamedTuple):
    """`target = (target - sum of products) * scale`, all by index."""

    target: int
    products: list[tuple[int, int]]
    scale: int
    invert: bool = False


class LUPlan:
    """A planned LU. Its factors are one vector: L and U with inverted pivots, then 0 and 1."""

    def __init__(self, pattern: Bool[np.ndarray, "n n"]) -> None:
        order, filled = _eliminate(pattern | np.eye(len(pattern), dtype=bool))
        self.rows, self.columns = np.nonzero(filled)
        self._order, self._rank = order.tolist(), np.argsort(order).tolist()
        self._zero, self._one = len(self.rows), len(self.rows) + 1
        pairs = zip(self.rows.tolist(), self.columns.tolist(), strict=True)
        self._slot = {pair: slot for slot, pair in enumerate(pairs)}
        self._in_row: list[list[int]] = [[] for _ in order]
        self._in_column: list[list[int]] = [[] for _ in order]
        for i, j in sorted(self._slot, key=lambda pair: [self._rank[k] for k in pair]):
            self._in_row[i].append(j)
            self._in_column[j].append(i)
        self._substitutions: dict[bool, np.ndarray] = {}

    def _table(self, lines: Sequence[_Line], idle: Callable[[_Line], int]) -> np.ndarray:
        """Each row has a target, a scale, whether to invert, and then two halves of factors.

        `idle` gives a harmless second factor for the places that a line leaves free.
        """
        rows, width = [], int(np.clip(max(len(line.products) for line in lines), 1, _WIDEST))
        for line in lines:
            for start in range(0, max(len(line.products), 1), width):
                chunk = line.products[start : start + width]
                last = start + width >= len(line.products)
                chunk += [(self._zero, idle(line))] * (width - len(chunk))
                ending = (line.scale, line.invert) if last else (self._one, False)
                rows.append([line.target, *ending, *itertools.chain(*zip(*chunk, strict=True))])
        return np.array(rows, np.uint32)

    @functools.cached_property
    def _factorisation(self) -> np.ndarray:
        slot, rank, lines = self._slot, self._rank, []
        for i in self._order:
            for j in (row := self._in_row[i]):
                before = (k for k in row if rank[k] < min(rank[i], rank[j]) and (k, j) in slot)
                products = [(slot[i, k], slot[k, j]) for k in before]
                if products or rank[j] <= rank[i]:
                    scale = slot[j, j] if rank[j] < rank[i] else self._one
                    lines.append(_Line(slot[i, j], products, scale, i == j))
        return self._table(lines, lambda _: self._zero)

    def factorise(self, entries: Float[Array, " entries"]) -> Float[Array, " entries+2"]:
        """Factor the matrix that has these values at `rows` and `columns`."""

        def step(values: Array, line: Any) -> tuple[Array, None]:
            target, scale, _, *factors = (pick(values, index) for index in line)
            width = len(factors) // 2
            value = (target - sum(map(operator.mul, factors[:width], factors[width:]))) * scale
            return _put(values, jnp.where(line[2] == 1, 1 / value, value), line[0]), None

        start = jnp.append(lax.optimization_barrier(entries), jnp.arange(2, dtype=entries.dtype))
        return fused(lambda start: lax.scan(step, start, self._factorisation)[0], start)

    def _substitution(self, transposed: bool) -> np.ndarray:
        slot, rank, lines = self._slot, self._rank, []
        for forwards in (True, False):
            for i in self._order if forwards else self._order[::-1]:
                others = (self._in_column if transposed else self._in_row)[i]
                solved = (j for j in others if j != i and (rank[j] < rank[i]) == forwards)
                products = [(slot[(j, i) if transposed else (i, j)], j) for j in solved]
                if products or forwards == transposed:
                    scale = slot[i, i] if forwards == transposed else self._one
                    lines.append(_Line(i, products, scale))
        return self._table(lines, lambda line: line.target)

    def solve(self, factors: Array, b: Float[Array, "n ..."], transposed: bool) -> Array:
        if transposed not in self._substitutions:
            self._substitutions[transposed] = self._substitution(transposed)
        width = (table := self._substitutions[transposed]).shape[1] // 2 - 1
        slots, places = table[:, [1, *range(3, 3 + width)]], table[:, [0, *range(-width, 0)]]

        # A row is put in its place a round late, or XLA would first copy all that go into it.
        def step(pending: Any, line: Any) -> Any:
            x, (weights, rows) = _put(*pending), line
            terms = (weights[k] * pick(x, rows[k]) for k in range(1, width + 1))
            return (x, (pick(x, rows[0]) - sum(terms)) * weights[0], rows[0]), None

        def run(factors: Array, b: Array) -> Array:
            weights = factors.at[slots].get(mode="promise_in_bounds")
            return _put(*lax.scan(step, (b, b[0], np.uint32(0)), (weights, places))[0])

        @jax.custom_batching.custom_vmap
        def solve(factors: Array, b: Array) -> Array:
            return fused(run, factors, b)  # type: ignore[no-any-return]

        @solve.def_vmap
        def _(size: int, mapped: list[bool], factors: Array, b: Array) -> tuple[Array, bool]:
            if mapped[0]:
                axes = [0 if own else None for own in mapped]
                return fused(jax.vmap(run, axes), factors, b), True
            # As further columns, the members' entries in a row lie side by side.
            return jnp.moveaxis(solve(factors, jnp.moveaxis(b, 0, -1)), -1, 0), True

        return solve(factors, b)  # type: ignore[no-any-return]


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
