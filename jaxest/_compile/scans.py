"""Loops and calls that tell the compiler how they will be used."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jaxtyping import PyTree

from jaxest._compile import backends
from jaxest._compile.backends.llvm.rules.loops import ROLLED
from jaxest._jax import differentiated_as, hoist

# Roughly what reverse mode stores for a row of a filter, and how much of that is acceptable.
_BYTES_PER_ROW, _BYTES_PER_ENTRY, _MOST_STORED = 2000, 96, 500e6


def least_rows(size: int) -> int:
    """The length to pad a short run to, so that the short runs of a small model share code."""
    return 64 if size <= backends.LARGEST_MODEL and backends.are_on() else 0


def stored_bytes(rows: int, states: int) -> float:
    """The memory, roughly, that reverse mode takes for a filter's `long_scan`."""
    return min(rows * (_BYTES_PER_ROW + _BYTES_PER_ENTRY * states**2), _MOST_STORED)


def rolled_scan(*args: Any, **options: Any) -> tuple[PyTree, PyTree]:
    """`lax.scan`, which stays a loop in scalar code however short it is."""
    with jax.named_scope(ROLLED):
        return lax.scan(*args, **options)


def long_scan(body: Callable[[Any, Any], Any], carry: PyTree, rows: PyTree, states: int) -> Any:
    """`lax.scan`, for whose reverse pass a long run is recomputed in pieces and not stored."""
    length = len(jax.tree.leaves(rows)[0])
    if stored_bytes(length, states) < _MOST_STORED:
        return rolled_scan(body, carry, rows)
    piece = math.gcd(length, 2 ** (length.bit_length() // 2))
    pure, traced, _ = hoist(body, carry, jax.tree.map(lambda x: x[0], rows))

    def whole(traced: Any, carry: Any, rows: Any) -> Any:
        return lax.scan(functools.partial(pure, traced), carry, rows)

    def in_pieces(traced: Any, carry: Any, rows: Any) -> Any:
        pieces = jax.tree.map(lambda x: x.reshape(length // piece, piece, *x.shape[1:]), rows)
        inner = jax.checkpoint(functools.partial(whole, traced), prevent_cse=False)
        carry, records = lax.scan(inner, carry, pieces)
        return carry, jax.tree.map(lambda x: x.reshape(length, *x.shape[2:]), records)

    return differentiated_as(in_pieces, whole, traced, carry, rows)
