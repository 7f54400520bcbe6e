"""What each of JAX's primitives does to arrays of nodes. Each file adds to `operation.RULES`."""

from . import calls, draws, entrywise, indexing, loops, moves, sums
