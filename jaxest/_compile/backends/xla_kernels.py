"""The fast path on a CPU: scalar code for the smallest programs, and else each loop as one kernel.

XLA's CPU runtime dispatches each operation of a loop body by itself, which for small arrays
costs far more than the arithmetic. A call tagged `xla_cpu_small_call` is emitted as one
function instead, loops included. The tag is undocumented and not every operation survives it:

- `Compiled` owns its compilation, so it tries the tag and falls back to plain `jax.jit`.
- `inner_kernel` may end up in the user's own `jit`, so it tags only operations known to be safe.
"""

import functools
import itertools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import lax

from jaxest._compile.backends.llvm import machine
from jaxest._compile.backends.llvm.scalar_call import scalar_code
from jaxest._compile.fallbacks import Speedup, fall_back
from jaxest._jax.tracing import equations_in, excerpt, pruned, split, variables

SWITCH = "JAXEST_FAST_PATH"
LARGEST_KERNEL = 24
"""States plus outputs, above which library matrix routines beat a single kernel."""
_LARGE_PIECE = 300
"""Equations."""

within_kernel = jax.make_user_context(False)
"""Set while a kernel is traced and lowered, so that no part of it becomes one of its own."""


def kernels_are_on() -> bool:
    wanted = os.environ.get(SWITCH) != "0" and not getattr(jax.config, "jax_disable_jit", False)
    return wanted and jax.default_backend() == "cpu"


def as_small_program(function: Callable[..., Any], around: Any, *args: Any) -> Any:
    """`around(function, *args)` as scalar code if that suits it, and else with kernels inside."""
    if machine.obstacle():
        return around(functools.partial(as_kernels, function), *args)
    jitted: list[Any] = []

    def traced_once(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)  # JAX would keep the structure, as in `_traced`.
        if not jitted:
            jitted.append(jax.jit(lambda *flat: function(*jax.tree.unflatten(structure, flat))))
        return jitted[0](*leaves)

    jaxpr, consts, structure = _traced(around, traced_once, *args)
    if code := scalar_code(jaxpr, consts, is_owned=True):
        return jax.tree.unflatten(structure, code())
    return around(functools.partial(as_kernels, traced_once), *args)


def as_kernels(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, with a kernel for each large loop at its top and for what lies between.

    The time to compile a kernel grows faster than its size, and XLA compiles several at once.
    Cutting inside a loop would make it several times slower to run.
    """
    jaxpr, consts, structure = _traced(function, *args)
    return jax.tree.unflatten(structure, _piecewise(jaxpr, consts, ()))


def _traced(function: Callable[..., Any], *args: Any) -> tuple[Any, Any, Any]:
    # JAX would keep the arguments' structure, and so the model, for as long as the function lives.
    closed, shapes = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
    return pruned(closed), closed.consts, jax.tree.structure(shapes)


def _piecewise(jaxpr: Any, consts: Any, args: Any) -> list[Any]:
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *args), strict=True))

    def read(atoms: Any) -> list[Any]:
        return [a.val if isinstance(a, jax.extend.core.Literal) else known[a] for a in atoms]

    def size(equations: Any) -> int:
        return sum(1 for _ in equations_in(jaxpr.replace(eqns=equations)))

    pieces: list[list[Any]] = []
    for large, run in itertools.groupby(jaxpr.eqns, lambda e: size([e]) > _LARGE_PIECE):
        equations = list(run)
        pieces += [[equation] for equation in equations] if large else [equations]
    for index, piece in enumerate(pieces):
        if len(piece) == 1 and piece[0].primitive.name == "jit" and size(piece) > _LARGE_PIECE:
            inner = piece[0].params["jaxpr"]
            results = _piecewise(inner.jaxpr, inner.consts, read(piece[0].invars))
            known |= zip(piece[0].outvars, results, strict=True)
            continue
        later = {v for rest in pieces[index + 1 :] for e in rest for v in variables(e.invars)}
        later.update(variables(jaxpr.outvars))
        part = excerpt(jaxpr, piece, [v for e in piece for v in e.outvars if v in later])
        known |= zip(part.outvars, _one_kernel(part, read(part.invars)), strict=True)
    return read(jaxpr.outvars)


def _one_kernel(jaxpr: Any, args: list[Any]) -> list[Any]:
    """Evaluate a program as one kernel, with its constants inside.

    XLA aborts the whole process if optimisation leaves a parameter of such a call unused. So
    empty arrays are made inside it, an extra result reads every other argument, and a barrier
    keeps constant arguments from being folded in.
    """
    passed, merge = split(args, [isinstance(x, jax.core.Tracer) and x.size > 0 for x in args])
    empty = {index: v.aval for index, v in enumerate(jaxpr.invars) if not v.aval.size}

    @jax.jit
    def kernel(*filled: jax.Array) -> Any:
        values = merge(filled)
        for index, aval in empty.items():
            values[index] = jnp.zeros(aval.shape, aval.dtype)
        anchor = sum(map(_first_number, filled), jnp.zeros(()))
        return jax.core.eval_jaxpr(jaxpr, (), *values), anchor

    return lax.optimization_barrier(_tagged(kernel(*lax.optimization_barrier(passed))))[0]


def _tagged(results: Any) -> Any:
    try:
        from jax.experimental.xla_metadata import set_xla_metadata
    except ImportError as error:
        fall_back(Speedup.KERNELS, error)
        return results
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def probe_compiles(probe: Callable[..., Any], shapes: Any, options: Any = None) -> bool:
    """Whether this release of XLA makes a kernel of a function that it is expected to."""
    args = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]
    try:
        with jax.core.eval_context():
            jax.jit(functools.partial(as_kernels, probe)).lower(*args).compile(options)
    except jax.errors.JaxRuntimeError as error:
        fall_back(Speedup.KERNELS, error)
        return False
    return True


def _first_number(x: jax.Array) -> jax.Array:
    x = jax.random.key_data(x) if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else x
    first = lax.reshape(lax.slice(x, (0,) * x.ndim, (1,) * x.ndim), ()) if x.ndim else x
    return jnp.real(first).astype(float)
