"""The fast path on a CPU: loops compiled as one kernel.

XLA's CPU runtime dispatches each operation of a loop body by itself, which for small arrays
costs far more than the arithmetic. A call tagged `xla_cpu_small_call` is emitted as one
function instead, loops included. The tag is undocumented and not every operation survives it:

- `Compiled` owns its compilation, so it tries the tag and falls back to plain `jax.jit`.
- `region` may end up in the user's own `jit`, so it tags only operations known to be safe.
"""

import contextvars
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxest._numerics.xla.tracing import split

SWITCH = "JAXEST_FAST_PATH"
LARGEST_KERNEL = 24
"""States plus outputs, above which library matrix routines beat a single kernel."""

within_kernel = contextvars.ContextVar("within_kernel", default=False)


def kernels_are_on() -> bool:
    wanted = os.environ.get(SWITCH) != "0" and not getattr(jax.config, "jax_disable_jit", False)
    return wanted and jax.default_backend() == "cpu"


def tagged(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` as one kernel.

    XLA aborts the whole process if optimisation leaves a parameter of such a call unused. So
    empty arrays are made inside it, an extra result reads every other argument, and a barrier
    keeps constant arguments from being folded in.
    """
    leaves, structure = jax.tree.flatten(args)
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
    _, merge = split(shapes, [leaf.size > 0 for leaf in leaves])

    @jax.jit
    def kernel(*filled: jax.Array) -> Any:
        leaves = [x if x.size else jnp.zeros(x.shape, x.dtype) for x in merge(filled)]
        anchor = sum((x[(0,) * x.ndim].astype(float) for x in filled), jnp.zeros(()))
        return function(*jax.tree.unflatten(structure, leaves)), anchor

    results = kernel(*lax.optimization_barrier([leaf for leaf in leaves if leaf.size]))
    results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(results)[0]


def lower_as_kernel(lower: Callable[..., Any], *args: Any) -> Any:
    """Lower something, during which no region becomes a kernel of its own."""
    token = within_kernel.set(True)
    try:
        return lower(*args)
    finally:
        within_kernel.reset(token)
