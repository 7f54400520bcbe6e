"""What each of JAX's primitives does to arrays of nodes. Each file adds to `operation.RULES`."""

from jaxest._compile.backends.llvm.rules import (
    calls,
    draws,
    entrywise,
    indexing,
    loops,
    moves,
    sums,
)

__all__ = ["calls", "draws", "entrywise", "indexing", "loops", "moves", "sums"]
