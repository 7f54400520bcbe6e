"""The back end that has XLA emit each loop as one function, a *kernel*.

XLA's CPU runtime dispatches each operation of a loop body by itself, which for small arrays costs
far more than the arithmetic. A call tagged `xla_cpu_small_call` is emitted whole. The tag is
undocumented and not every operation survives it. So an owned program tries it and falls back, and
any other is tagged only if all its operations are known to be safe.
"""

import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxest._compile.fallbacks import Speedup, fall_back
from jaxest._jax import (
    AnyArray,
    Equation,
    Jaxpr,
    Tracer,
    eval_context,
    eval_jaxpr,
    inner_programs,
    split,
    with_xla_attributes,
)

# LAPACK routines and callbacks are custom calls. The single-function emitter has no code for
# them, or for the other operations here, and writes to stderr before it gives up.
UNSUPPORTED = re.compile(
    r"stablehlo\.(custom_call(?! @jaxest_)|sort|fft|triangular_solve|cholesky)\b"
    r"|\}\) : \(tensor<\w+>, tensor<(\d+x){2,}u?i\d+>"  # a scatter to several places
)
# Nor has it for the library fusions that XLA makes of larger reductions and matrix products.
OPTIONS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
# Beyond these sizes XLA makes library fusions, for which a kernel has no code.
_LARGEST_REDUCTION, _LARGEST_PRODUCT = 4095, 7
_MOST_MULTIPLICATIONS = 2000
"""In one product, above which a library is quicker than a kernel."""
_REDUCTIONS = {"argmax", "argmin", *(f"reduce_{x}" for x in ("sum", "max", "min", "and", "or"))}
_SAFE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type broadcast_in_dim
    cbrt ceil checkpoint clamp closed_call concatenate cond convert_element_type copy cos cosh
    custom_jvp_call custom_linear_solve custom_vmap_call div dynamic_slice dynamic_update_slice
    empty empty2 eq erf erfc exp exp2 expm1 floor gather ge gt integer_pow iota is_finite
    jaxest_kernel jit le le_to lgamma log log1p logistic lt lt_to max min mul ne neg nextafter not
    one_minus_square optimization_barrier or pad platform_index polynomial pow rem remat2 reshape
    rev round rsqrt scan select_n sign sin sinh slice split sqrt square squeeze stack stop_gradient
    sub tan tanh tile transpose unstack while xor
""".split()


def translate(
    jaxpr: Jaxpr, consts: Sequence[ArrayLike], is_owned: bool
) -> Callable[..., list[Array]] | None:
    """The program as one kernel."""
    if is_owned or (is_safe(jaxpr) and _limits_hold()):
        return lambda *args: _one_kernel(jaxpr, consts, args)
    return None


def _one_kernel(jaxpr: Jaxpr, consts: Sequence[ArrayLike], inputs: Sequence[Array]) -> list[Array]:
    """Evaluate a program as one kernel, with its constants inside.

    XLA aborts the whole process if optimisation leaves a parameter of such a call unused. So
    empty arrays are made inside it, an extra result reads every other argument, and a barrier
    keeps constant arguments from being folded in.
    """
    args: list[Any] = [*consts, *inputs]
    avals = [v.aval for v in (*jaxpr.constvars, *jaxpr.invars)]
    passed, merge = split(args, [isinstance(x, Tracer) and x.size > 0 for x in args])
    empty = {index: aval for index, aval in enumerate(avals) if not aval.size}

    @jax.jit
    def kernel(*filled: jax.Array) -> tuple[list[AnyArray], Array]:
        values = merge(filled)
        for index, aval in empty.items():
            values[index] = jnp.zeros(aval.shape, aval.dtype)
        reader = sum(map(_first_number, filled), jnp.zeros(()))
        return eval_jaxpr(jaxpr, values[: len(consts)], *values[len(consts) :]), reader

    results = kernel(*lax.optimization_barrier(passed))
    try:
        results = with_xla_attributes(results, xla_cpu_small_call="true", inlineable="false")
    except ImportError as error:
        fall_back(Speedup.KERNELS, error)
    return lax.optimization_barrier(results)[0]


def _first_number(x: jax.Array) -> jax.Array:
    x = jax.random.key_data(x) if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else x
    first = lax.reshape(lax.slice(x, (0,) * x.ndim, (1,) * x.ndim), ()) if x.ndim else x
    return jnp.real(first).astype(float)


def _called(equation: Equation) -> list[Jaxpr]:
    if equation.primitive.name == "jaxest_kernel":
        return [equation.params["body"].jaxpr]
    if equation.primitive.name == "custom_linear_solve":
        return [equation.params["jaxprs"].solve.jaxpr]
    return inner_programs(equation)


def is_matrix_free(jaxpr: Jaxpr, repeats: bool = False) -> bool:
    """Whether a kernel can hold it, and none of its loops has work for a matrix library."""
    for equation in jaxpr.eqns:
        name, avals = equation.primitive.name, [v.aval for v in equation.invars]
        if name == "dot_general":
            work = math.sqrt(avals[0].size * avals[1].size * equation.outvars[0].aval.size)
            suits = not repeats or work <= _MOST_MULTIPLICATIONS
        elif name.startswith("scatter"):
            suits = avals[1].ndim < 2
        else:
            suits = name in _SAFE or name in _REDUCTIONS or name == "jaxest_linear_map"
        loops = repeats or name in ("scan", "while")
        if not (suits and all(is_matrix_free(inner, loops) for inner in _called(equation))):
            return False
    return True


def is_safe(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        name, shapes = equation.primitive.name, [v.aval.shape for v in equation.invars]
        if name == "dot_general":
            safe = min(map(len, shapes)) <= 1 or max(shapes[0] + shapes[1]) <= _LARGEST_PRODUCT
            safe &= max(map(math.prod, shapes)) <= _LARGEST_REDUCTION
        else:
            is_small = name in _REDUCTIONS and math.prod(shapes[0]) <= _LARGEST_REDUCTION
            safe = is_small or name in _SAFE
        kinds = (v.aval.dtype for v in equation.invars)
        plain = all(jnp.issubdtype(kind, jnp.number) or kind == jnp.bool_ for kind in kinds)
        if not (safe and plain and all(map(is_safe, _called(equation)))):
            return False
    return True


@functools.cache
def _limits_hold() -> bool:
    """Whether this release of XLA compiles a kernel at the limits that `is_safe` sets."""

    def probe(long: jax.Array, square: jax.Array, wide: jax.Array) -> tuple[Array, Array, Array]:
        return jnp.sum(long * long), square @ square, wide @ wide[0]

    side = math.isqrt(_LARGEST_REDUCTION)
    shapes = (_LARGEST_REDUCTION,), (_LARGEST_PRODUCT,) * 2, (side, side)
    return _compiles(probe, shapes)


@functools.cache
def kernels_compile() -> bool:
    """Whether any kernel does. That one program is no kernel is usual, and needs no warning."""
    return _compiles(jax.lax.sin, [(2,)], OPTIONS)


def _compiles(probe: Callable[..., Any], shapes: Any, options: Any = None) -> bool:
    """Whether this release of XLA makes a kernel of a function that it is expected to."""
    args = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]
    try:
        with eval_context():
            closed = jax.make_jaxpr(probe)(*args)
            kernel = jax.jit(lambda *x: _one_kernel(closed.jaxpr, closed.consts, x))
            kernel.lower(*args).compile(options)
    except jax.errors.JaxRuntimeError as error:
        fall_back(Speedup.KERNELS, error)
        return False
    return True
